import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import SAMPLE, flickering, membranes, serial_sections

import napari_emseg
from napari_emseg import Model, Volume, read_volume, write_volume
from napari_emseg.boundaries.gpu_drivers import has_gpu_driver
from napari_emseg.cli import main

RAW, TRUTH = f"{SAMPLE}:raw", f"{SAMPLE}:labels"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_segment_gives_the_python_result_where_the_raw_volume_lies(raw, capsys):
    volume = Volume(raw[::2], (20, 10, 10), (40, 8, 0))
    write_volume("raw é.tif", volume)
    assert main(["segment", "raw é.tif", "-o", "out.h5", "--threshold", "0.3"]) == 0
    out, err = capsys.readouterr()
    result = read_volume("out.h5:labels")
    assert (result.voxel_size, result.offset) == (volume.voxel_size, volume.offset)
    assert out == f"wrote {result.data.max()} neurons to out.h5\n"
    assert "note: the sections are thick" in err
    assert "Merging fragments" in err
    with pytest.warns(napari_emseg.InputWarning):
        assert np.array_equal(result.data, napari_emseg.segment(volume, threshold=0.3))


def test_train_predict_segment_evaluate(capsys):
    for command in (
        ["train", RAW, TRUTH, "-o", "m", "--minutes", "0.02", "--width", "4", "--method", "mean"],
        ["predict", RAW, "-o", "affinities.tif", "--model", "m"],
        ["segment", RAW, "-o", "a", "--model", "m"],
        ["segment", RAW, "-o", "b.h5:x", "--model", "m", "--boundaries", "affinities.tif",
         "--map-membranes", "low"],
    ):  # fmt: skip
        assert main(command) == 0
    assert Model.load("m").method == "mean"
    assert np.array_equal(read_volume("a").data, read_volume("b.h5").data)
    capsys.readouterr()
    assert main(["evaluate", "a", TRUTH, "--json"]) == 0
    expected = napari_emseg.evaluate(read_volume("a"), read_volume(TRUTH))
    assert json.loads(capsys.readouterr().out) == vars(expected)
    assert main(["evaluate", TRUTH, TRUTH]) == 0
    assert "VI (bits)           0.0000" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["segment", f"{SAMPLE}:nope", "-o", "o.h5"], "has no dataset 'nope'"),
        (["segment", "[red]nope.tif", "-o", "o.h5"], "[red]nope.tif does not exist"),
        (["segment", "nan.h5", "-o", "o.h5"], "NaN"),
        (["segment", RAW, "-o", "o.h5", "--boundaries", "nan.h5"], "NaN"),
        (["segment", RAW, "-o", "o.h5", "--fragments", "small.h5"], "shapes differ"),
        (["segment", RAW, "-o", "o.h5", "--model", "small.h5"], "damaged"),
        (["segment", RAW, "-o", "o.h5", "--threshold", "2"], "from 0 to 1"),
        (["segment", RAW, "-o", "o.h5", "--method", "best"], "invalid choice"),
        (["segment", RAW, "-o", "o.h5", "--voxel-size", "4,4"], "z,y,x in nm"),
        (["segment", RAW, "-o", "o.h5", "--thresh", "0.5"], "unrecognized"),
        (["segment", RAW, "-o", "small.h5:data"], "--overwrite"),
        (["segment", RAW, "-o", "no/o.h5"], "does not exist"),
        (["segment", RAW, "-o", "o.docx"], "cannot be written"),
        (["segment", RAW], "required"),
        (["train", RAW, "small.h5", "-o", "m"], "shapes differ"),
        (["train", RAW, TRUTH, "-o", "small.h5"], "is no napari-emseg model"),
        (["predict", "nan.h5", "-o", "o.tif"], "NaN"),
        (["evaluate", "small.h5", TRUTH], "shapes differ"),
        (["demo", "--screenshot", "o.h5"], ".png"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, capsys, truth, arguments, message):
    write_volume("small.h5", truth[:5])
    write_volume("nan.h5", np.where(membranes(truth), np.nan, 0))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "napari_emseg", *arguments]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip() for line in run.stderr.splitlines()}


def test_the_help_of_segment_leads_with_six_options(capsys):
    with pytest.raises(SystemExit):
        main(["segment", "--help"])
    first = capsys.readouterr().out.partition("more options:")[0]
    six = {"--output", "--voxel-size", "--model", "--method", "--threshold", "--preset"}
    assert {word for word in first.split() if word.startswith("--")} == six | {"--help"}


def test_help_loads_nothing_heavy():
    modules = imported_by("train", "--help")
    assert "argparse" in modules
    assert not modules & {"numpy", "torch", "numba", "napari", "h5py", "rich"}


def test_segmenting_loads_no_window_and_with_no_gpu_no_torch():
    modules = imported_by("segment", RAW, "-o", "o.h5")
    assert "numba" in modules
    assert not modules & {"napari", "qtpy", "sklearn", "zarr"}
    assert "torch" not in modules or has_gpu_driver()


def test_restore_keeps_the_place_and_the_colours(capsys):
    colours = np.stack([flickering((16, 64, 64), seed)[1] for seed in range(3)]).astype(np.uint8)
    write_volume("frames.tif", Volume(colours, (30, 6, 6), (60, 0, 12)))
    assert main(["restore", "frames.tif", "-o", "out.h5", "--measure", "--restore-block", "8"]) == 0
    result = read_volume("out.h5:restored")
    assert (result.voxel_size, result.offset) == ((30, 6, 6), (60, 0, 12))
    assert np.array_equal(result.data, napari_emseg.restore(colours, restore_block=8))
    assert "NIQE x-z" in capsys.readouterr().out
    assert main(["restore", "frames.tif", "-o", "out.h5"]) == 2


def test_link_follow_and_score_synapses(capsys, tmp_path):
    neurons, walls = serial_sections()
    for name, data in (("raw", -walls), ("walls", walls), ("truth", neurons)):
        write_volume(f"{name}.tif", Volume(data, (30, 12, 12)))
    given = ["raw.tif", "--boundaries", "walls.tif"]
    assert main(["segment", *given, "--method", "fusion", "-o", "p.emseg"]) == 0
    assert "of the optimum" in capsys.readouterr().err
    assert main(["export", "p.emseg", "-o", "out.tif"]) == 0
    assert main(["follow", *given, "0,12,12", "-o", "one.tif"]) == 0
    assert "in 6 sections" in capsys.readouterr().out
    assert main(["follow", *given, "0,12", "-o", "two.tif"]) == 2
    (tmp_path / "s.csv").write_text("z,y,x\n0,12,12\n5,12,12\n0,60,60\n4,60,60\n")
    for labels, nri in (("out.tif", 1), ("one.tif", 2 / 3)):
        assert main(["evaluate", labels, "truth.tif", "--synapses", "s.csv", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["nri"] == pytest.approx(nri)


@pytest.mark.parametrize(
    "command",
    [
        "segment a.tif -o ./a.tif",
        "segment d.h5:raw --mask a.tif -o a.tif",
        "segment slices -o slices/neurons.emseg",
        "predict d.h5:raw -o d.h5:raw",
        "restore a.tif -o a.tif --measure",
        "follow a.tif 0,1,1 -o a.tif",
        "train d.h5:raw a.tif -o d.h5",
        "train d.h5:raw a.tif --model m.emseg-model -o m.emseg-model",
        "train d.h5:raw --classes s.emseg-strokes -o s.emseg-strokes",
        "dictionary d.h5 -o d.h5",
        "dictionary d.h5 -o new --assignment d.h5:raw",
    ],
)
def test_no_command_replaces_its_input(tmp_path, raw, capsys, command):
    def files():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    for name in ("a.tif", "d.h5:raw", "slices"):
        write_volume(name, Volume(raw[:2], (10, 10, 10)))
    for name in ("m.emseg-model", "s.emseg-strokes"):
        (tmp_path / name).write_text("mine")
    before = files()
    assert main([*command.split(), "--overwrite"]) == 2
    assert "the input" in capsys.readouterr().err
    assert files() == before


def test_a_project_is_given_its_voxel_size():
    napari_emseg.Project.create("p.emseg", np.ones((2, 3, 4), "u1")).close()
    assert main(["calibrate", "p.emseg", "--voxel-size", "30,6,6"]) == 0
    with napari_emseg.Project.open("p.emseg") as project:
        assert project.voxel_size == (30, 6, 6)
