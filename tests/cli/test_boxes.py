import json

import numpy as np
import pytest
from helpers import NM10, quiet
from loopback import serving

import napari_emseg as emseg
from napari_emseg import Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.cli.parser import build_parser
from napari_emseg.cli.volumes import read
from napari_emseg.painting.file import StrokeFile
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import terminals_in
from napari_emseg.training.truth import labelled_part

START = (-20, 200, 300)
BOX, PART = "-16:0,208:256,304:352", np.s_[4:20, 8:56, 4:52]
OFFSET = (-160, 2080, 3040)


@pytest.fixture
def server(tmp_path, monkeypatch, raw, truth):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "served").mkdir()
    for name, data in {"raw": raw, "truth": truth}.items():
        volume = Volume(np.tile(data[:24, :64, :64], (1, 2, 2)), NM10, np.multiply(START, 10))
        write_volume(f"served/{name}.precomputed", volume, labels=name == "truth")
    with serving(tmp_path / "served") as running:
        yield running


def scores(capsys, *arguments):
    capsys.readouterr()
    assert main(["evaluate", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_every_command_that_reads_a_volume_takes_a_box():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        helped = parser.format_help()
        reads = "--axes" in helped or "RAW" in parser.format_usage()
        assert not reads or ("--box" in helped and "--level" in helped), name


def test_a_box_keeps_its_place_through_a_project_and_no_credential(server, tmp_path, capsys, raw):
    name = "precomputed://" + server.url.replace("//", "//ann:hunter2@") + "/raw.precomputed?s3cret"
    assert main(["segment", name, "--box", BOX, "-o", "a.emseg"]) == 0
    said = capsys.readouterr()
    assert "Fetching the raw volume: 0%" in said.err
    server.asked.clear()
    assert main(["export", "a.emseg", "-o", "out.precomputed"]) == 0
    assert main(["export", "a.emseg", "-o", "out.h5"]) == 0
    assert read_volume("out.h5").offset == OFFSET
    assert not server.asked
    scale = json.loads((tmp_path / "out.precomputed/info").read_text())["scales"][0]
    assert (scale["voxel_offset"], scale["size"]) == ([304, 208, -16], [48, 48, 16])
    assert main(["segment", name, "--box", "0:99,:,:", "-o", "b.h5"]) == 2
    assert main(["segment", "a.h5", "-o", "b.h5", "--model", name]) == 2
    assert main(["convert", name, "c.zarr", name]) == 2
    assert main(["convert", name, "c.zarr", "--box", BOX]) == 0
    assert np.array_equal(read_volume("c.zarr", box=BOX).data, raw[PART])
    kept = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    for text in ("".join((*said, *capsys.readouterr())).encode(), *kept):
        assert b"hunter2" not in text
        assert b"s3cret" not in text


@pytest.mark.parametrize("kind", ["whole and bare", "of the box", "placed", "wider"])
def test_a_second_volume_gives_the_same_tissue(server, capsys, truth, kind):
    other = {
        "whole and bare": np.tile(truth[:24, :64, :64], (1, 2, 2)),
        "of the box": truth[PART],
        "placed": Volume(truth[PART], NM10, OFFSET),
        "wider": Volume(truth[2:22, 3:60, 1:60], NM10, (-180, 2030, 3010)),
    }[kind]
    write_volume("other.h5", other)
    found = scores(capsys, f"{server.url}/truth.precomputed", "other.h5", "--box", BOX)
    assert (found["vi"], found["boundary_error"]) == (0, 0)


def test_the_level_of_a_second_volume_follows_the_voxel_size(server, capsys):
    address, box = f"{server.url}/truth.precomputed", "-8:0,104:128,152:176"
    assert main(["convert", address, "part.h5", "--box", box, "--level", "1"]) == 0
    part = read_volume("part.h5")
    assert (part.voxel_size, part.offset) == ((20, 20, 20), OFFSET)
    for other in ("part.h5", "served/truth.precomputed"):
        assert scores(capsys, other, address, "--level", "1")["vi"] == 0


def test_a_file_with_no_voxel_size_keeps_its_voxels(tmp_path, monkeypatch, raw, truth):
    monkeypatch.chdir(tmp_path)
    np.save("raw.npy", raw)
    mask = np.ones(raw.shape[1:], np.uint8)
    mask[:20] = 0
    np.save("mask.npy", mask)
    how = ["--box", "4:20,8:56,4:52", "--voxel-size", "10,10,10", "--mask", "mask.npy"]
    assert main(["segment", "raw.npy", "-o", "a.h5", *how]) == 0
    labels = read_volume("a.h5")
    assert labels.offset == (40, 80, 40)
    assert not labels.data[:, :12].any()
    assert labels.data[:, 12:].all()
    emseg.segment(read_volume("raw.npy", box=PART), voxel_size=NM10, output="b.h5")
    assert read_volume("b.h5").offset == (40, 80, 40)

    np.save("ids.npy", truth)
    write_volume("truth.h5", Volume(truth, NM10, (30, 50, 70)))
    both = (read_volume(name, box=PART) for name in ("ids.npy", "truth.h5"))
    assert emseg.evaluate(*both).vi == 0


def test_a_voxel_counts_as_the_box_does(server, capsys):
    how = ["follow", f"{server.url}/raw.precomputed", "--box", "-4:4,208:256,304:352", "-o", "a.h5"]
    assert main([*how, "2,10,10"]) == 2
    assert "outside the box" in capsys.readouterr().err
    assert main([*how, "2,232,330"]) == 0
    assert read_volume("a.h5").data[6, 24, 26]


def test_a_whole_large_dataset_is_refused_at_once(server, capsys):
    info = server.folder / "truth.precomputed/info"
    stated = json.loads(info.read_text())
    stated["scales"] = [stated["scales"][0] | {"size": [20_000] * 3}]
    info.write_text(json.dumps(stated))
    address = f"{server.url}/truth.precomputed"
    for arguments in (["segment", address, "-o", "a.zarr"], ["convert", address, "a.zarr"],
                      ["evaluate", address, address]):  # fmt: skip
        assert main(arguments) == 2
        assert "with --box" in capsys.readouterr().err
    assert not server.chunks_asked()


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".tif", "/", ".precomputed"])
@pytest.mark.parametrize("dtype", [np.uint16, np.uint64])
def test_a_written_box_with_no_voxel_size_stays_at_its_voxel(tmp_path, truth, suffix, dtype):
    np.save(tmp_path / "ids.npy", truth.astype(dtype))
    write_volume(name := f"{tmp_path}/a{suffix}", read_volume(tmp_path / "ids.npy", box=PART))
    assert emseg.evaluate(read_volume(name), Volume(truth, NM10), progress=quiet).vi == 0
    assert main(["convert", name, f"{tmp_path}/b.h5", "--voxel-size", "10,10,10"]) == 0
    assert read_volume(tmp_path / "b.h5").offset == (40, 80, 40)


def test_so_does_the_export_of_a_project(tmp_path, truth):
    np.save(tmp_path / "ids.npy", truth)
    part = read_volume(tmp_path / "ids.npy", box=PART)
    with emseg.Project.create(tmp_path / "a.emseg", part, progress=quiet) as project:
        project.export(tmp_path / "a.h5", progress=quiet)
    exported = read_volume(tmp_path / "a.h5")
    assert emseg.evaluate(exported, Volume(truth, NM10), progress=quiet).vi == 0


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".tif"])
def test_an_offset_in_nm_stays_in_nm(tmp_path, truth, suffix):
    write_volume(name := f"{tmp_path}/a{suffix}", Volume(truth[PART], None, (40, 80, 40)))
    assert emseg.evaluate(read_volume(name), Volume(truth, NM10), progress=quiet).vi == 0


@pytest.mark.parametrize("suffix", [".zarr", ".precomputed"])
def test_a_coarse_level_gains_no_voxel_size_and_keeps_its_place(tmp_path, suffix):
    np.save(tmp_path / "a.npy", np.ones((8, 600, 600), np.uint8))
    write_volume(name := f"{tmp_path}/a{suffix}", read_volume(tmp_path / "a.npy", box=":,20:,40:"))
    part = read_volume(name, level=1)
    assert part.voxel_size is None
    assert part.offset[1:] == pytest.approx((10, 20), abs=0.3)


def test_a_volume_that_is_read_whole_shows_its_fetching(server, capsys):
    address = f"{server.url}/raw.precomputed"
    arguments = build_parser().parse_args(["follow", address, "2,232,330", "-o", "a.h5"])
    assert isinstance(read(address, arguments).data, np.ndarray)
    assert "Fetching the volume: 0%" in capsys.readouterr().err


def test_a_space_in_an_address_hides_no_query(server, capsys, raw):
    write_volume("served/em data.zarr", raw[:4])
    assert main(["convert", f"{server.url}/em data.zarr?sig=s3cret", "a.h5"]) == 0
    said = capsys.readouterr().err
    assert "gives no voxel size" in said
    assert "s3cret" not in said


def test_workers_segment_a_box_at_an_address(server, tmp_path):
    name = server.url.replace("//", "//ann:hunter2@") + "/raw.precomputed"
    how = ["segment", name, "--box", BOX, "--block", "16,48,32", "--preset", "fast"]
    assert main([*how, "-o", "a.zarr", "--workers", "1"]) == 0
    assert main([*how, "-o", "b.zarr"]) == 0
    there, here = read_volume("a.zarr"), read_volume("b.zarr")
    assert (there.voxel_size, there.offset) == (NM10, OFFSET)
    assert np.array_equal(there.data, here.data)


def test_strokes_that_were_painted_on_a_box_keep_their_place(server, monkeypatch):
    strokes = Strokes((16, 48, 48))
    strokes.add_classes(2)
    strokes[3, 10, 20] = 2
    path = server.folder / "a.emseg-strokes"
    StrokeFile(path, Volume(strokes, NM10, OFFSET)).save_copy(path)

    def train(raw, classes, **_):
        job, ids = labelled_part(Job(raw), classes, "the classes", quiet)
        greys.append(job.raw.data[...][ids[...] == 2].tolist())
        raise KeyboardInterrupt

    greys, address = [], f"{server.url}/raw.precomputed"
    monkeypatch.setattr(emseg, "train", train)
    for box in (["--box", BOX], ["--box", "-18:-2,210:258,310:358"], []):
        main(["train", address, "--classes", str(path), "-o", "a.emseg-model", *box])
    assert greys == [[read_volume(address, box=BOX).data[3, 10, 20]]] * 3


def test_a_table_of_the_whole_is_not_counted_from_the_corner_of_a_box(tmp_path, truth):
    np.save(tmp_path / "ids.npy", truth)
    part = read_volume(tmp_path / "ids.npy", box="20:30,50:90,50:90")
    (table := tmp_path / "a.csv").write_text("index,axis-0,axis-1,axis-2\n0,25,60,70\n1,12,5,5\n")
    assert terminals_in(table, part, SynapseOptions(), quiet)[0].tolist() == [5, 10, 20]
    with pytest.raises(emseg.InputError, match="a box does not tell"):
        terminals_in(table, part, SynapseOptions(synapse_y="up"), quiet)
