"""By blocks, in this process, against the same call on the whole volume."""

import numpy as np
import psutil
import pytest
from helpers import (
    NM10,
    ROOT,
    CountingArray,
    cells,
    flickering,
    membranes,
    quiet,
    same_partition,
    serial_sections,
)
from scipy import ndimage

from napari_emseg import (
    InputError,
    Project,
    evaluate,
    predict,
    read_volume,
    restore,
    segment,
    write_volume,
)
from napari_emseg.agglomerate.voxel_method import VoxelMethod
from napari_emseg.cli import main
from napari_emseg.core import memory
from napari_emseg.pipeline.blockwise.scale import BLOCK_VOXELS, Scale, halo_for
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.running import started, with_network_chosen

COMMON = {"voxel_size": NM10, "progress": quiet}
DATA = ROOT / "tests" / "data"
BLOCK = (13, 32, 40)


@pytest.fixture(scope="module")
def walls(truth):
    noise = np.random.default_rng(0).random(truth.shape, np.float32)
    return ndimage.gaussian_filter(membranes(truth), 0.6) * (0.5 + 0.5 * noise)


def vi(a, b):
    return evaluate(a, b, keep_borders=True).vi


def test_the_graph_and_the_second_scores_are_those_of_the_whole(raw, truth, walls):
    fragments = cells(raw.shape, 150, 0).astype(np.uint64) + np.uint64(2**63)
    fragments[:13, :32, :40] = fragments[20, 50, 50] = 0
    given = {"boundaries": walls, "fragments": fragments, "mitochondria": truth % 3}
    results = []
    for scale in (Scale(), Scale(block=BLOCK)):
        job = with_network_chosen(
            Job.of(placed(raw, NM10), None, {"sure": 0}, scale=scale, **given), quiet
        )
        with started(job, None, quiet) as run:
            result = run_chain(run, job.model, job.options)
            graph = result.measured.whole()
            volumes = np.asarray(result.fragments), np.asarray(result.labels())
            table = np.zeros(graph.node_count, np.uint32)
            table[volumes[0]] = fragments % np.uint64(40)
            results.append((graph, *volumes, np.array(result.both_probabilities(table))))
    (whole, ids, labels, doubts), (summed, other_ids, other_labels, other_doubts) = results
    assert same_partition(ids, other_ids)
    assert same_partition(labels, other_labels)
    assert np.array_equal(other_labels == 0, fragments == 0)
    renamed = np.zeros(whole.node_count, int)
    renamed[ids] = other_ids
    assert len(whole.edges) == len(summed.edges)
    assert np.count_nonzero(whole.edge_statistics[:, -1]) > 50
    edges = summed.edge_statistics[summed.rows_of(renamed[whole.edges])]
    np.testing.assert_allclose(edges, whole.edge_statistics, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(
        summed.region_statistics[renamed], whole.region_statistics, atol=1e-6
    )
    assert np.count_nonzero(doubts[0] != doubts[1]) > 50
    np.testing.assert_allclose(
        other_doubts[:, summed.rows_of(renamed[whole.edges])], doubts, atol=1e-3
    )
    assert summed.mitochondria_from == whole.mitochondria_from


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mean", "watershed": "affinity"},
        {"method": "standard", "watershed": "sections"},
        {"method": "delayed", "restore": "yes"},
        {"method": "context"},
        {"method": "multicut"},
    ],
    ids=lambda options: options["method"],
)
def test_methods_that_need_only_the_graph(raw, walls, options):
    given = {"boundaries": np.stack([1 - walls, walls]), "sure": 0.5, **options, **COMMON}
    if options["method"] == "context":
        given["mitochondria"] = raw < 60
    whole = segment(raw, **given)
    assert len(np.unique(whole)) > 5
    assert vi(segment(raw, block=(13, 64, 40), **given), whole) < 0.01


def test_celis_is_joined_across_blocks(raw, walls):
    given = {"boundaries": walls[:12, :32], "method": "celis", "celis_start": "mean", **COMMON}
    given["model"] = DATA / "format-2-celis.emseg-model"
    whole = segment(raw[:12, :32], **given)
    assert len(np.unique(whole)) > 3
    assert vi(segment(raw[:12, :32], block=(12, 32, 32), **given), whole) < 0.05


@pytest.mark.parametrize("method", ["fusion", "3c"])
def test_linkers_are_joined_across_blocks_and_obey_constraints(method):
    neurons, walls = serial_sections(depth=8)
    given = {"boundaries": walls, "method": method, "voxel_size": (80, 16, 16), "progress": quiet}
    assert evaluate(segment(-walls, block=(4, 72, 36), **given), neurons).vi < 0.05
    parted, joined = ((0, 12, 12), (7, 12, 12)), ((0, 36, 36), (7, 60, 60))
    given |= {"constraints": [(*parted, False), (*joined, True)], "fragments": neurons}
    found = segment(-walls, block=(4, 72, 72), **given)
    assert found[parted[0]] != found[parted[1]]
    assert found[joined[0]] == found[joined[1]]
    assert found[0, 60, 12] == found[7, 60, 12]


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (None, NM10),
        (None, (25, 7, 7)),
        ("format-2-wide.emseg-model", NM10),
        ("format-2-filters-3d.emseg-model", (10, 13, 13)),
        ("format-2-zernike.emseg-model", NM10),
    ],
)
def test_predictions_have_no_seams(raw, model, size):
    given = {"model": model and DATA / model, "voxel_size": size, "progress": quiet}
    image = 255 - raw[:10, :24]  # inverted, which has to be guessed from the whole
    whole = predict(image, **given)
    difference = np.abs(predict(image, block=(5, 24, 37), **given) - whole)
    assert whole.std() > 0.01
    assert difference.max() <= 1.01 / 255
    assert difference.mean() < 1e-4


def test_a_tube_through_eight_blocks_is_one_object_and_can_be_cut():
    _, y, x = np.indices((32, 32, 32))
    distance = np.hypot(y - 15.5, x - 15.5)
    walls = (np.abs(distance - 7) < 1).astype(np.float32)
    given = {"boundaries": walls, "method": "mean", "block": (16, 16, 16), **COMMON}
    found = segment(-walls, **given)
    assert len(np.unique(found)) == 2
    assert len(np.unique(found[distance < 6])) == len(np.unique(found[distance > 8])) == 1
    ends = (1, 15, 15), (30, 16, 16)
    cut = segment(-walls, constraints=[(*ends, False)], **given)
    assert cut[ends[0]] != cut[ends[1]]
    assert len(np.unique(cut)) == 3


@pytest.mark.parametrize("shape", [(128, 128, 129), (1, 130, 40), (3, 130, 40), (130, 40)])
def test_awkward_shapes_and_a_constant_image(shape):
    flat = np.full(shape, 7, np.uint8)
    found = segment(flat, boundaries=0 * flat, map_membranes="high", block=(128,) * 3, **COMMON)
    assert (found.shape, found.dtype) == (shape, np.uint32)
    assert np.all(found == 1)


def test_restoring_by_slabs_spans_blank_sections_and_keeps_colours():
    stack = flickering((11, 40, 48))[1].astype(np.uint8)
    stack[3:7] = 0
    for image in (stack, np.stack([stack, stack[::-1]], axis=-1)):
        whole = restore(image, progress=quiet)
        difference = np.abs(restore(image, block=(4, 4, 4), progress=quiet) - whole.astype(int))
        assert np.abs(whole - image.astype(int)).mean() > 2
        assert difference.max() <= 1
        assert difference.mean() < 1e-3


@pytest.mark.parametrize("keep_borders", [False, True])
def test_scores_are_those_of_the_whole(truth, keep_borders):
    labels, synapses = cells(truth.shape, 40, 1), np.random.default_rng(0).integers(0, 24, (30, 3))
    given = {"keep_borders": keep_borders, "synapses": synapses, "progress": quiet}
    true_labels = truth * (cells(truth.shape, 9, 2) > 2)
    assert evaluate(labels, true_labels, block=BLOCK, **given) == evaluate(
        labels, true_labels, **given
    )
    with pytest.raises(InputError, match="no voxel to score"):
        evaluate(labels, 0 * truth, block=BLOCK)


def test_too_large_a_job_goes_by_blocks_by_itself(raw, walls, monkeypatch):
    whole, stages = segment(raw, boundaries=walls, **COMMON), set()
    monkeypatch.setattr(memory, "_COMFORTABLE_SHARE", 1e6 / psutil.virtual_memory().total)
    found = segment(raw, boundaries=walls, voxel_size=NM10, progress=lambda r: stages.add(r.stage))
    assert "Reading the raw volume" in stages
    assert same_partition(found, whole)


@pytest.mark.parametrize("call", [segment, predict, restore])
@pytest.mark.parametrize("output", [None, "out.zarr"])
def test_a_petabyte_is_refused_unread(raw, call, output, tmp_path):
    huge = CountingArray((100_000,) * 3, raw)
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB"):
        call(huge, output=output and tmp_path / output, progress=quiet)
    assert huge.voxels_read == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size", [NM10, (40, 4, 4)])
@pytest.mark.parametrize("shape", [(1024,) * 3, (300,) * 3, (20, 5000, 3000), (1, 9000, 9000)])
def test_default_blocks_are_large_but_bounded(shape, size):
    sides = Scale().sides(shape, halo_for(size, VoxelMethod.halo_nm), BLOCK_VOXELS)
    assert BLOCK_VOXELS / 4 < np.prod(sides) <= BLOCK_VOXELS


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"workers": 0}, "`workers` is 0"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
        ({"block": (8, 8)}, "give z,y,x"),
        ({"block": 64}, "give z,y,x"),
        ({"block": (1, 8, 8)}, "each 4 or more"),
        ({"block": BLOCK, "fragments": np.zeros((24, 64, 64), int)}, "0 everywhere"),
        ({"block": BLOCK, "fragments": np.ones((24, 64, 60), int)}, "shapes differ"),
        ({"block": BLOCK, "boundaries": np.full((24, 64, 64), np.nan)}, "NaN"),
    ],
)
def test_bad_input_leaves_nothing_behind(raw, given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        segment(raw, output=tmp_path / "out.zarr", **given, **COMMON)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_labels_or_a_project_in_place(raw, walls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("raw.npy", raw)
    np.save("walls.npy", walls)
    command = ["segment", "raw.npy", "--boundaries", "walls.npy", "--voxel-size", "10,10,10"]
    for output in ("out.h5", "out.emseg"):
        assert main([*command, "--block", "24,32,64", "-o", output]) == 0
    written = read_volume("out.h5:labels")
    assert written.voxel_size == NM10
    with Project.open("out.emseg") as project:
        assert np.array_equal(project.labels[...], written.data)
        assert project.next_question() is not None
    assert not list(tmp_path.glob("*.emseg-work"))


def test_colours_and_many_classes_keep_their_axes_in_files(tmp_path):
    stack = flickering((6, 40, 48))[1].astype(np.uint8)
    colours = np.stack([stack, stack[::-1], stack], axis=-1)
    written = restore(colours, output=tmp_path / "restored.h5", progress=quiet)
    assert np.array_equal(written, np.moveaxis(restore(colours, progress=quiet), 3, 0))
    for name, data in {"slices/": np.stack([stack] * 5), "one.tif": stack[:5, None]}.items():
        write_volume(f"{tmp_path}/{name}", data)
        assert np.array_equal(read_volume(f"{tmp_path}/{name}").data, data)


def test_a_solver_that_runs_out_of_time_in_a_block_is_reported(monkeypatch):
    monkeypatch.setattr("napari_emseg.linking.fusion.method.GOOD_ENOUGH_GAP", -1)
    walls, reports = serial_sections(depth=4)[1], []
    segment(-walls, boundaries=walls, method="fusion", block=(4, 72, 36), progress=reports.append)
    assert sum("in 2 blocks; to do better" in report.notice for report in reports) == 1
