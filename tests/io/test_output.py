"""The check that every output passes."""

import os
import threading

import dask.array
import h5py
import numpy as np
import pytest
import tifffile
import zarr

from napari_emseg import InputError, Model, Project, read_volume, restore, write_volume
from napari_emseg.cli import main
from napari_emseg.core.lazy import Cropped
from napari_emseg.io.files import atomic
from napari_emseg.io.files.output import Output

IDS = np.arange(2 * 6 * 7, dtype="u2").reshape(2, 6, 7)
NAMES = ["a.tif", "a.h5:x", "a.zarr", "a.zarr:x", "a.nrrd", "a.nii", "a.mrc", "a.precomputed", "a"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(name, wanted):
    return np.array_equal(read_volume(name).data, wanted)


def once(action):
    """A `progress` that does what another process might, in the midst of a write."""
    waiting = [action]
    return lambda _: waiting and waiting.pop()()


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_a_result_never_replaces_what_it_is_made_from(name, lazy):
    write_volume(name, IDS)
    data = read_volume(name, lazy=lazy).data
    part = Cropped(data, np.s_[0:2, 0:6, 0:4]) if lazy else data[..., :4]
    with pytest.raises(InputError, match="the input"):
        restore(part, output=f"./{name}", overwrite=True)
    assert holds(name, IDS)


def test_an_array_that_was_read_and_changed_may_be_saved_in_its_file():
    write_volume("a.tif", IDS)
    volume = read_volume("a.tif")
    volume.data[0] = 0
    write_volume("a.tif", volume, overwrite=True)
    assert holds("a.tif", volume.data)


@pytest.mark.skipif(os.name != "posix", reason="Windows asks a privilege for links")
def test_an_input_is_known_under_any_name(tmp_path):
    write_volume("a.h5:raw", IDS)
    write_volume("slices", IDS)
    write_volume("a.zarr", IDS)
    (tmp_path / "soft.h5").symlink_to("a.h5")
    (tmp_path / "there").symlink_to("slices")
    (tmp_path / "hard.h5").hardlink_to("a.h5")
    with h5py.File("a.h5", "a") as file, h5py.File("b.h5", "w") as other:
        file["alias"], other["far"] = h5py.SoftLink("/raw"), h5py.ExternalLink("a.h5", "raw")
    for source, output in [
        ("a.h5:raw", "soft.h5:/raw"),
        ("hard.h5:raw", "a.h5:raw"),
        ("a.h5:alias", "a.h5:raw"),
        ("b.h5:far", "a.h5:raw"),
        ("slices", "there/neurons.tif"),
        ("there/0000.tif", "slices"),
        ("a.zarr", "a.zarr/neurons.tif"),
    ]:
        with pytest.raises(InputError, match="the input"):
            write_volume(output, read_volume(source, lazy=True), overwrite=True)


def test_arrays_of_other_libraries_know_their_files():
    zarr.create_group("a.zarr").create_array("raw", data=IDS)
    with pytest.raises(InputError, match="the input"):
        write_volume("a.zarr:raw", zarr.open_group("a.zarr")["raw"], overwrite=True)
    write_volume("a.h5:raw", IDS)
    with h5py.File("a.h5") as file, pytest.raises(InputError, match="the input"):
        write_volume("a.h5:raw", file["raw"], overwrite=True)


@pytest.mark.parametrize(
    ("source", "output"),
    [("a.h5:raw", "a.h5:raw2"), ("a.zarr:raw", "a.zarr:raw2"), ("a.zarr", "a.zarr:labels/ids")],
)
def test_another_volume_of_the_same_file_is_welcome(source, output):
    write_volume(source, IDS)
    write_volume(output, read_volume(source, lazy=True))
    assert holds(source, IDS)
    assert holds(output, IDS)


@pytest.mark.parametrize(
    ("name", "mine"),
    [
        ("a", "0007.tif"),
        ("a.zarr", "README.txt"),
        ("a.zarr", "0/c/notes.txt"),
        ("a.precomputed", "1_1_1/plan.tif"),
    ],
)
def test_overwriting_takes_only_what_we_wrote(tmp_path, name, mine):
    write_volume(name, IDS)
    (tmp_path / name / ".DS_Store").touch()
    write_volume(name, IDS + 1, overwrite=True)
    tifffile.imwrite(tmp_path / name / mine, IDS[0])
    with pytest.raises(InputError, match="no part of an earlier output"):
        write_volume(name, IDS, overwrite=True)
    assert (tmp_path / name / mine).exists()


def test_a_file_or_dataset_of_another_kind_is_not_replaced():
    with h5py.File("a.h5", "w") as file:
        file["raw"], file["notes"] = IDS, "mine"
    with pytest.raises(InputError, match="is no napari-emseg model"):
        Model.bundled().save("a.h5", overwrite=True)
    with pytest.raises(InputError, match="no room"):
        write_volume("a.h5:notes", IDS, overwrite=True)
    assert holds("a.h5", IDS)


def test_nothing_is_written_into_a_project(tmp_path):
    Project.create("p.emseg", IDS).close()
    before = sorted(tmp_path.rglob("*"))
    for name in ("p.emseg/a.tif", "p.emseg/fragments.zarr", "p.emseg/fragments.zarr:x", "p.emseg"):
        with pytest.raises(InputError):
            write_volume(name, IDS, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("name", NAMES)
def test_what_appears_during_a_write_is_not_replaced(tmp_path, name):
    with pytest.raises(InputError, match="exists already"):
        write_volume(name, IDS, progress=once(lambda: write_volume(name, IDS + 1)))
    assert holds(name, IDS + 1)
    assert not list(tmp_path.rglob(".emseg-*"))


@pytest.mark.parametrize("store", ["a.h5", "a.zarr"])
@pytest.mark.parametrize("exists", [False, True])
def test_writers_of_one_file_lose_nothing(tmp_path, store, exists):
    def write(n):
        write_volume(f"{store}:group/{'abcd'[n]}", IDS + n, progress=once(all_begun.wait))

    if exists:
        write_volume(f"{store}:raw", IDS)
    all_begun = threading.Barrier(4, timeout=60)
    writers = [threading.Thread(target=write, args=(n,)) for n in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, writers))
    assert all(holds(f"{store}:group/{'abcd'[n]}", IDS + n) for n in range(4))
    assert not exists or holds(f"{store}:raw", IDS)
    assert not list(tmp_path.rglob(".emseg-*"))


def test_the_turn_of_a_killed_writer_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_LONGEST_TURN_SECONDS", 0.05)
    with atomic.taking_turns(tmp_path / "a.tif"):
        (turn,) = tmp_path.iterdir()
    turn.mkdir()
    write_volume("a.tif", IDS)
    assert [file.name for file in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_the_draft_of_its_parent(tmp_path):
    with Output(tmp_path / "a").writing() as draft:
        draft.write_text("whole")
        if not (child := os.fork()):
            atomic.abandon_drafts()
            os._exit(0)
        os.waitpid(child, 0)
    assert (tmp_path / "a").read_text() == "whole"


@pytest.mark.parametrize("value", ["no", "False", 1, None])
def test_only_a_boolean_answers_yes_or_no(value):
    write_volume("a.tif", IDS, overwrite=np.False_)
    for call in (
        lambda: write_volume("a.tif", IDS + 1, overwrite=value),
        lambda: restore(IDS + 1, output="a.tif", overwrite=value),
        lambda: Model.bundled().save("m", overwrite=value),
        lambda: read_volume("a.tif", lazy=value),
        lambda: write_volume("b.zarr", IDS, labels=value or "no"),
    ):
        with pytest.raises(InputError, match="give True or False"):
            call()
    assert holds("a.tif", IDS)


def in_tensorstore(name):
    import tensorstore

    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": name}}
    return tensorstore.open(spec, read=True).result()


@pytest.mark.parametrize(
    "opened",
    [
        lambda name: dask.array.from_zarr(name)[:1] + 1,
        lambda name: dask.array.from_array(read_volume(name, lazy=True).data).rechunk(2),
        lambda name: in_tensorstore(name)[:1],
        lambda name: in_tensorstore(name).astype(np.float32),
    ],
)
def test_dask_and_tensorstore_arrays_are_traced_to_their_files(opened):
    zarr.create_array("a.zarr", data=IDS)
    with pytest.raises(InputError, match="is the input"):
        restore(opened("a.zarr"), output="a.zarr", overwrite=True)
    write_volume("b.zarr", opened("a.zarr"), progress=None)
    assert holds("a.zarr", IDS)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_is_refused_where_tensorstore_would_abort_it(tmp_path):
    write_volume("a.precomputed", IDS)
    if not (child := os.fork()):
        try:
            write_volume("b.precomputed", IDS)
        except InputError as error:
            os._exit("spawn" not in str(error))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert [file.name for file in tmp_path.iterdir()] == ["a.precomputed"]


@pytest.mark.parametrize(("name", "folder"), [("a.precomputed",) * 2, ("a.zarr:x", "a.zarr")])
def test_no_file_is_put_into_the_store_of_an_input(name, folder):
    write_volume(name, IDS)
    with pytest.raises(InputError, match="lies in the input"):
        write_volume(f"{folder}/b.h5", read_volume(name, lazy=True))


def test_a_commands_two_outputs_are_not_one_file(capsys):
    write_volume("a.tif", IDS)
    assert main(["dictionary", "a.tif", "-o", "b.tif", "--assignment", "./b.tif", "--overwrite"])
    assert "both outputs" in capsys.readouterr().err
