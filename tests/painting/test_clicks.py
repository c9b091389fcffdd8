import numpy as np
import pytest
from helpers import NM10, ball, places, quiet, real_data
from safetensors.numpy import save_file
from scipy import ndimage

from napari_emseg import InputError, Volume, outline, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.core.lazy import LazyArray
from napari_emseg.painting.clicks import sam
from napari_emseg.painting.clicks.membranes import MembraneOutliner
from napari_emseg.painting.clicks.outliner import Prompt
from napari_emseg.pipeline.job import Job

SIZE = (50.0, 8.0, 8.0)
GRID = places((550, 1600, 2400), SIZE)
LEFT, RIGHT = (ball(GRID, (0, 0, x), 230) for x in (-600, 600))
RAW = np.uint8(170 - 90 * (LEFT | RIGHT) + np.random.default_rng(0).normal(0, 8, LEFT.shape))


def overlap(a, b):
    return np.count_nonzero(a & b) / np.count_nonzero(a | b)


def drawn(outliner, prompt):
    found = outliner.outline(prompt, quiet)
    return found.within((found.box[0], *(slice(0, n) for n in outliner.shape[1:])))[0]


@pytest.fixture(scope="module")
def weights():
    return sam.weights_file(None, True, quiet)


def test_a_click_a_box_and_further_clicks(weights):
    outliner = sam.SamOutliner(Job(Volume(RAW, SIZE)), weights, quiet)
    left, right = (100, 75), (100, 225)
    assert overlap(drawn(outliner, Prompt(5, (left,))), LEFT[5]) > 0.9
    assert overlap(drawn(outliner, Prompt(5, corners=((132, 192), (68, 258)))), RIGHT[5]) > 0.9
    both = drawn(outliner, Prompt(5, (left, right)))
    assert both[LEFT[5] | RIGHT[5]].mean() > 0.9
    assert overlap(drawn(outliner, Prompt(5, (left,), (right,))), LEFT[5]) > 0.9
    assert outliner.crops_ahead(np.s_[5:6, 0:200, 0:300]) == []


def test_a_huge_section_is_read_only_around_the_click_and_wider_for_a_large_object(weights):
    class Huge(LazyArray):
        voxels = 0

        def read(self, box):
            _, y, x = np.ogrid[box]
            self.voxels += y.size * x.size
            inside = np.hypot(y - 70_000, x - 30_000) < 260
            return np.broadcast_to(
                np.uint8(170 - 90 * inside + (7 * y + 13 * x) % 11),
                (box[0].stop - box[0].start, y.size, x.size),
            )

    huge = Huge((3, 100_000, 100_000), np.uint8)
    outliner = sam.SamOutliner(Job(Volume(huge, SIZE)), weights, quiet)
    found = outliner.outline(Prompt(1, corners=((69_735, 29_735), (70_265, 30_265))), quiet)
    assert found.mask.sum() == pytest.approx(np.pi * 260**2, rel=0.05)
    assert huge.voxels < 10**7
    with pytest.raises(InputError, match="too large"):
        outliner.outline(Prompt(1, corners=((0, 0), (9000, 9000))), quiet)


def test_the_command_carries_a_table_of_points_past_a_lost_section(weights, tmp_path, capsys):
    raw = RAW.copy()
    raw[4] = 0
    write_volume(tmp_path / "raw.tif", Volume(raw, SIZE))
    (tmp_path / "p.csv").write_text("centroid_x;centroid_y;centroid_z\n225;100;5\n222;101;6\n")
    arguments = [tmp_path / "raw.tif", tmp_path / "p.csv", "-o", tmp_path / "o.h5", "--carry"]
    assert main(["outline", *map(str, arguments), "--sam-folder", str(weights.parent)]) == 0
    said = capsys.readouterr()
    assert "wrote 1 outline" in said.out
    assert "1 of the 2 points" in said.err
    ids = read_volume(tmp_path / "o.h5")
    assert ids.voxel_size == SIZE
    assert not ids.data[[0, 4, 10]].any()
    assert all(overlap(ids.data[z] == 1, RIGHT[z]) > 0.85 for z in (2, 3, 5, 6, 7, 8))


def test_real_mitochondria(weights):
    file, window = real_data("vnc-train.h5"), np.s_[1:2, :660, :660]
    raw = read_volume(f"{file}:raw")
    truth, count = ndimage.label(read_volume(f"{file}:classes").data[window] == 3)
    depths = ndimage.distance_transform_edt(np.pad(truth[0], 1))[None, 1:-1, 1:-1]
    ids = [id for id in range(1, count + 1) if depths[truth == id].max() > 12]
    points = ndimage.maximum_position(depths, truth, ids)
    found = outline(raw.data[window], points, voxel_size=raw.voxel_size, progress=quiet)
    assert np.median([overlap(found == n, truth == id) for n, id in enumerate(ids, 1)]) > 0.7


def test_nothing_is_downloaded_unasked_and_only_that_network_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr("huggingface_hub.hf_hub_download", pytest.fail)
    raw, point = Volume(RAW, SIZE), [(5, 100, 75)]
    with pytest.raises(InputError, match="download=True"):
        outline(raw, point, outline_by="sam")
    (tmp_path / "pytorch_model.bin").write_bytes(b"a pickle")
    with pytest.raises(InputError, match="holds no model"):
        outline(raw, point, sam_folder=tmp_path)
    (tmp_path / sam.WEIGHTS).write_bytes(b"cut short")
    with pytest.raises(InputError, match="damaged"):
        outline(raw, point, sam_folder=tmp_path)
    save_file({"weight": np.zeros(3)}, tmp_path / sam.WEIGHTS)
    with pytest.raises(InputError, match="another network"):
        outline(raw, point, sam_folder=tmp_path)


@pytest.mark.parametrize(
    ("points", "cause"),
    [([], "no points"), ([(5, 100, 300)], "point 1 is not among"), ([(1, 2)], "rows of z, y, x"),
     ([(1, 2, np.nan)], "not among"), ("absent.csv", "does not exist")],
)  # fmt: skip
def test_bad_points_are_refused(points, cause):
    with pytest.raises(InputError, match=cause):
        outline(Volume(RAW, SIZE), points)


def test_without_the_extra_a_click_takes_a_cell(raw, truth, monkeypatch):
    monkeypatch.setattr(sam, "installed", lambda: False)
    raw, cells = Volume(raw[:8], NM10), truth[2]
    first, second = np.argsort(np.bincount(cells.ravel())[1:])[-2:] + 1
    depths = (ndimage.distance_transform_edt(cells == id) for id in (first, second))
    a, b = (tuple(map(int, ndimage.maximum_position(depth))) for depth in depths)
    notices = []
    ids = outline(raw, [(2, *a)], carry=True, progress=lambda r: notices.append(r.notice))
    assert overlap(ids == 1, truth[:8] == first) > 0.7
    assert any("whole cells" in notice for notice in notices)
    outliner = MembraneOutliner(Job(raw), quiet)
    assert overlap(drawn(outliner, Prompt(2, (a, b))), np.isin(cells, (first, second))) > 0.7
    aside = tuple(np.argwhere(ids[2])[0].tolist())
    less = drawn(outliner, Prompt(2, (a,), (aside,)))
    assert (less[a], less[aside]) == (True, False)
    with pytest.raises(InputError, match="pip install"):
        outline(raw, [(2, *a)], outline_by="sam")
