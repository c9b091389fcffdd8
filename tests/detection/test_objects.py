import csv
import subprocess
import sys

import numpy as np
import pytest
from helpers import ball, places, quiet, real_data, rod, same_partition
from scipy import ndimage

from napari_emseg import InputError, Volume, find_objects, read_volume, train, write_volume
from napari_emseg.cli import main
from napari_emseg.detection.objects import chosen_class, typical_probability, usual_threshold
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.objects import objects_in

SIZE = (40.0, 16.0, 16.0)
BALLS = [((320, 300, 300), 200), ((320, 300, 1000), 160), ((400, 900, 640), 220)]


def from_corner(extent, size):
    return [axis - axis.min() for axis in places(extent, size)]


def objects_of(mask, size=SIZE, **options):
    sure = np.uint8(255) * mask
    return objects_in(Run(sure, size), sure, 1.0, ObjectOptions(**options))


@pytest.mark.parametrize("size", [SIZE, (16.0, 16.0, 16.0)])
@pytest.mark.parametrize("step", [(0, 0, 390), (0, 275, 275), (395, 0, 0)])
def test_touching_balls_are_parted_in_any_direction(size, step):
    grid, first = from_corner((900, 900, 900), size), np.array([240, 240, 240])
    both = ball(grid, first, 200) | ball(grid, first + step, 200)
    assert ndimage.label(both)[1] == len(objects_of(both, size, neck=0)) == 1
    found = objects_of(both, size)
    assert len(found) == 2
    assert np.array_equal(found.labels > 0, both)
    assert found.voxels == pytest.approx(both.sum() / 2, rel=0.1)


def test_a_thin_slanting_rod_is_one_object_through_thick_sections():
    size = (50.0, 8.0, 8.0)
    tube = rod(from_corner((900, 400, 1200), size), (100, 200, 150), (800, 200, 1050), 60)
    assert len(objects_of(tube, size)) == 1


def test_a_narrow_object_is_left_out_but_a_narrow_bump_stays_on_its_object():
    grid = from_corner((600, 600, 1000), SIZE)
    bumpy = ball(grid, (300, 300, 250), 200) | ball(grid, (300, 300, 490), 50)
    mask = bumpy | ball(grid, (300, 300, 800), 50)
    assert len(objects_of(mask, min_width=0)) > 1
    assert np.array_equal(objects_of(mask, min_width=150).labels, bumpy)


def test_a_wide_patch_in_one_section_is_left_out_unless_the_stack_ends_there():
    mask = np.zeros((9, 20, 20), bool)
    mask[[0, 2, 4, 5, 6, 8], 4:16, 4:16] = True
    found = objects_of(mask, min_width=120)
    assert found.labels[:, 10, 10].tolist() == [1, 0, 0, 0, 2, 2, 2, 0, 3]


def test_an_object_must_somewhere_be_well_above_the_threshold():
    values = np.zeros((2, 9, 30), np.uint8)
    values[:, 2:7, 2:12] = values[:, 2:7, 18:28] = 150
    values[1, 3, 26] = 220
    for threshold, typical, ids in ((0.5, 1, [0, 1]), (0.3, 1, [1, 2]), (0.5, 150 / 255, [1, 2])):
        options = ObjectOptions(min_probability=threshold)
        found = objects_in(Run(values, SIZE), values, typical, options)
        assert found.labels[0, 4, [3, 19]].tolist() == ids


@pytest.mark.parametrize("seed", range(3))
def test_without_parting_they_are_the_connected_components(seed):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(6, 40, 50)), 1) > 0.15
    found = objects_of(mask, neck=0)
    assert same_partition(found.labels, ndimage.label(mask)[0])
    assert np.array_equal(found.voxels, np.bincount(found.labels.ravel())[1:])
    assert np.array_equal(found.labels[tuple(found.places.T)], np.arange(len(found)) + 1)
    boxes = [[s.start for s in b] + [s.stop for s in b] for b in ndimage.find_objects(found.labels)]
    assert found.boxes.tolist() == boxes


@pytest.mark.parametrize("full", [False, True])
def test_a_class_that_is_nowhere_or_everywhere(full):
    found = objects_of(np.full((2, 9, 9), full))
    assert len(found) == full
    assert np.all(found.labels == full)
    assert len(found.rows(SIZE, True, np.zeros(3, int), quiet)) == 1 + full


def test_the_threshold_follows_how_sure_the_model_is_but_not_into_the_noise():
    def of(level):
        counts = np.bincount([5] * 90 + [round(255 * level)] * 10, minlength=256)
        return usual_threshold(typical_probability(counts))

    assert [of(0.95), of(0.4), of(0.05)] == [0.5, 0.34, 0.25]


def test_a_class_is_chosen_by_name_and_never_guessed():
    taught = ["membrane", "", "Mitochondrion", "lipid drop"]
    wanted = (None, "mitochondria", "MEMBRANE", " lipid  drop")
    assert [chosen_class(taught, name) for name in wanted] == [2, 2, 0, 3]
    for names, name in ((taught, "synapse"), (taught, ""), (taught, " "), (taught[:2], None)):
        with pytest.raises(InputError, match="to one of membrane"):
            chosen_class(names, name)


def test_a_part_or_a_kind_of_mitochondria_is_a_class_of_its_own():
    taught = ["mitochondrial membrane", "non-mito", "Mito"]
    assert [chosen_class(taught, name) for name in (None, "mitochondria", taught[0])] == [2, 2, 0]
    assert chosen_class(["Not mitochondria", "my mitos"], "mito") == 1
    folder = ImageFolder(np.eye(4))
    files = [folder.corrections(name) for name in (*taught, "mitochondrion")]
    assert (len(set(files)), files[2]) == (3, files[3])


@pytest.fixture(scope="module")
def truth():
    grid = from_corner((720, 1280, 1280), SIZE)
    return sum(id * ball(grid, *where) for id, where in enumerate(BALLS, 1))


@pytest.fixture(scope="module")
def raw(truth):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 40, truth.shape), (0, 1, 1))
    return Volume(np.uint8(170 - 80 * (truth > 0) + noise), SIZE, (80.0, 0.0, 32.0))


@pytest.fixture(scope="module")
def model(raw, truth):
    paint = np.zeros(truth.shape, np.uint8)
    paint[::2, ::4, ::4] = 1 + (truth[::2, ::4, ::4] > 0)
    names = ["other", "mitochondrion"]
    return train(raw, classes=paint, class_names=names, trees=20, guide="none", progress=quiet)


def test_the_command_counts_and_measures_the_objects(raw, model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_volume("raw.h5", raw)
    model.save("m")
    command = ["objects", "raw.h5", "-o", "ids.tif", "--model", "m", "--table", "ids.csv"]
    assert main([*command, "--class", "mitochondria", "--blur", "15"]) == 0
    assert capsys.readouterr().out.startswith("wrote 3 objects of the class mitochondrion")
    ids = read_volume("ids.tif")
    assert (ids.voxel_size, ids.offset) == (raw.voxel_size, raw.offset)
    assert np.array_equal(ids.data, find_objects(raw, model=model, blur=15, progress=quiet))
    with (tmp_path / "ids.csv").open(encoding="utf-8-sig") as file:
        rows = {int(row["object"]): row for row in csv.DictReader(file)}
    for centre, radius in BALLS:
        row = rows.pop(ids.data[tuple(np.int64(np.divide(centre, SIZE)))])
        assert float(row["volume_nm3"]) == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.15)
        assert float(row["surface_nm2"]) == pytest.approx(4 * np.pi * radius**2, rel=0.15)
        assert float(row["width_nm"]) == pytest.approx(2 * radius, rel=0.1)
        assert np.multiply([int(row[axis]) for axis in "zyx"], SIZE) == pytest.approx(
            centre, abs=81
        )
        assert float(row["doubt"]) < 0.3
    command[3] = "other.tif"
    assert main(command) == 2
    assert "ids.csv exists already" in capsys.readouterr().err
    assert not (tmp_path / "other.tif").exists()


def test_blocks_give_the_same_objects_and_table(raw, model, tmp_path):
    files = tmp_path / "whole.csv", tmp_path / "blocks.csv"
    whole = find_objects(raw, model=model, table=files[0], progress=quiet)
    how = {"block": (9, 48, 40), "output": tmp_path / "ids.zarr", "table": files[1]}
    assert np.array_equal(find_objects(raw, model=model, progress=quiet, **how)[...], whole)
    assert files[0].read_bytes() == files[1].read_bytes()


def test_the_table_counts_from_the_dataset_s_origin(raw, model, tmp_path):
    first, file = np.array([3, 500, 70]), tmp_path / "t.csv"
    far = Volume(raw.data, raw.voxel_size, tuple(first * raw.voxel_size))
    ids = find_objects(far, model=model, table=file, progress=quiet)
    table = np.genfromtxt(file, delimiter=",", names=True, encoding="utf-8-sig")
    places = np.array([table[axis] for axis in "zyx"], int) - first[:, None]
    assert ids[tuple(places)].tolist() == table["object"].tolist() != []


def test_objects_go_on_through_a_lost_section_which_stays_empty(raw, model, tmp_path):
    damaged = raw.data.copy()
    damaged[8:10] = 0
    how = {"voxel_size": SIZE, "blur": 15, "table": tmp_path / "t.csv"}
    ids = find_objects(damaged, model=model, progress=quiet, **how)
    with how["table"].open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [ids[tuple(int(row[axis]) for axis in "zyx")] for row in rows] == [1, 2, 3]
    assert [int(row["voxels"]) for row in rows] == np.bincount(ids.ravel())[1:].tolist()
    assert ids.max() == 3
    assert not ids[8:10].any()
    assert set(np.unique(ids[7])) == set(np.unique(ids[10])) == {0, 1, 2, 3}


def test_objects_are_linked_across_a_slip_and_measured_where_they_lie():
    size, poses = (40.0, 16.0, 16.0), np.zeros((6, 3))
    sure = np.zeros((6, 70, 120), np.uint8)
    sure[:3, 20:36, 20:36] = sure[3:, 20:36, 60:76] = 255
    poses[3:, 1] = 40
    mask, lost = np.ones(sure.shape, bool), np.zeros(6, bool)
    known = {"guessed": True, "window": np.s_[0:70, 0:120], "voxel_size": size}
    damage = Damage(mask=mask, lost=lost, poses=poses, **known)
    aligned = damage.aligned(sure)[...]
    found = objects_in(Run(aligned, size, damage=damage), aligned, 1.0, ObjectOptions())
    assert np.array_equal(found.labels, sure > 0)
    assert found.boxes.tolist() == [[0, 20, 20, 6, 36, 76]]
    assert found.labels[tuple(found.places[0])] == 1


def test_one_section_of_unknown_size_has_a_table_without_nm(raw, model, tmp_path):
    ids = find_objects(raw.data[8], model=model, table=tmp_path / "t.csv", progress=quiet)
    assert (ids.shape, ids.max()) == (raw.data.shape[1:], 3)
    assert "nm" not in (tmp_path / "t.csv").read_text("utf-8")


def test_the_command_needs_no_model_and_loads_no_torch(raw, truth, tmp_path):
    write_volume(tmp_path / "raw.h5", raw)
    script = (
        "import sys; from napari_emseg.cli import main; "
        "main(['objects', 'raw.h5', '-o', 'ids.h5', '--device=cpu', '--membranes=dark']); "
        "assert not {'torch', 'pandas', 'zarr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    ids = read_volume(tmp_path / "ids.h5").data
    assert ids.max() == len(BALLS)
    assert np.mean((ids > 0) == (truth > 0)) > 0.98


@pytest.mark.parametrize("form", ["as it is", "inverted", "of unknown size", "by blocks"])
def test_the_bundled_detector_finds_real_mitochondria(form, tmp_path):
    path, box = real_data("fafb-mito-train.h5"), np.s_[:3, 320:, :256]
    image, truth = (read_volume(f"{path}:{name}").data[box] for name in ("raw", "mitochondria"))
    how = {"voxel_size": None if form == "of unknown size" else SIZE, "progress": quiet}
    if form == "by blocks":
        how |= {"block": (4, 128, 160), "output": tmp_path / "ids.zarr"}
    found = find_objects(255 - image if form == "inverted" else image, **how)[...] > 0
    assert 2 * np.sum(found & (truth > 0)) / (found.sum() + np.count_nonzero(truth)) > 0.7


def test_the_detector_finds_nothing_where_there_is_nothing():
    noise = np.random.default_rng(0).normal(128, 20, (3, 96, 96))
    assert not find_objects(np.uint8(noise), voxel_size=SIZE, progress=quiet).any()


def test_a_part_with_no_mitochondria_does_not_lower_the_detectors_bar():
    image = read_volume(f"{real_data('sbem-mito-train.h5')}:raw").data[:4, 85:213, 377:505]
    assert not find_objects(image, voxel_size=(60, 12, 12), membranes="dark", progress=quiet).any()


def test_without_a_model_only_mitochondria_are_found(raw):
    with pytest.raises(InputError, match="paint that class in the Annotate dock"):
        find_objects(raw, class_name="vesicle")
