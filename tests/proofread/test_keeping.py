import errno
import json
import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
import time
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, cells, quiet
from safetensors import numpy as safetensors

from napari_emseg import InputError, Project
from napari_emseg.proofread.edits.columns import SYNAPSE, table
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.storage import chunks, encoding, folder
from napari_emseg.proofread.storage.encoding import decode, encode
from napari_emseg.proofread.storage.journal import Journal

A, B, C = ((4, 6, x) for x in (5, 15, 25))


def test_a_moved_project_opens_with_its_undo_and_redo(make, slabs, tmp_path):
    project = make(slabs)
    project.merge(A, B)
    project.paint([C], 0)
    project.undo()
    project.close()
    with Project.open(shutil.move(project.folder, tmp_path / "100% moved #1?")) as moved:
        assert moved.redo()
        assert (moved.labels[A], moved.labels[C]) == (moved.labels[B], 0)
        assert [moved.undo() for _ in range(3)] == [True, True, False]
        assert np.array_equal(moved.labels, slabs)


def test_a_second_writer_is_refused_and_a_reader_is_not(make, slabs):
    project = make(slabs)
    project.merge(A, B)
    for second in (Project.open, lambda path: Project.create(path, slabs, overwrite=True)):
        with pytest.raises(InputError, match="open for writing in another"):
            second(project.folder)
    program = "import sys, napari_emseg; napari_emseg.Project.open(sys.argv[1])"
    other = subprocess.run([sys.executable, "-c", program, project.folder], capture_output=True)
    assert b"open for writing in another" in other.stderr
    with Project.open(project.folder, read_only=True) as reader:
        assert reader.labels[A] == reader.labels[B]
        with pytest.raises(InputError, match="read-only"):
            reader.undo()


def beside_a_child(path):
    with Project.open(path) as project:
        if (child := os.fork()) == 0:
            try:
                with pytest.raises(InputError, match="parent"):
                    project.merge(A, B)
                project.close()
                with pytest.raises(InputError, match="open for writing"):
                    Project.open(path)
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        assert project.merge(A, B)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_neither_writes_nor_frees_the_lock(make, slabs):
    (project := make(slabs)).close()
    in_own_process("beside_a_child", project.folder)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_on_a_drive_without_locks_one_edits_and_whoever_is_overtaken_is_refused(
    make, slabs, monkeypatch, code
):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    first = make(slabs)
    with Project.open(first.folder) as second:
        first.merge(A, B)
        with pytest.raises(InputError, match="another program has edited"):
            second.merge(B, C)
    assert first.undo()


@pytest.mark.skipif(sys.platform != "linux", reason="modes and groups")
def test_in_a_group_folder_the_group_can_write_everything(make, slabs, tmp_path):
    tmp_path.chmod(0o2775)
    before = os.umask(0o002)
    try:
        project = make(slabs, boundaries=(slabs == 0).astype(np.float32))
        project.merge(A, B)
        project.voxel_size = (30, 6, 6)
    finally:
        os.umask(before)
    for entry in tmp_path.rglob("*"):
        assert entry.stat().st_mode & 0o2060 == (0o2060 if entry.is_dir() else 0o060), entry


def test_dropping_the_last_reference_frees_the_project(slabs, tmp_path):
    Project.create(tmp_path / "p", slabs).merge(A, B)
    assert Project.open(tmp_path / "p").undo()


def test_nothing_is_replaced_unasked_and_a_failure_leaves_nothing(make, slabs, tmp_path):
    with pytest.raises(InputError, match="shapes differ"):
        make(slabs, raw=slabs[1:])
    with pytest.raises(InputError, match="NaN"):
        make(slabs, raw=np.where(slabs, 1, np.nan))
    assert not list(tmp_path.iterdir())
    make(slabs).close()
    with pytest.raises(InputError, match="exists already"):
        Project.create(next(tmp_path.iterdir()), slabs)
    with pytest.raises(InputError, match="is not a project"):
        Project.create(tmp_path, slabs, overwrite=True)


def test_on_a_full_disk_the_edit_is_neither_kept_nor_shown(make, slabs):
    project = make(slabs)
    database = project._store.journal._database
    database.execute("PRAGMA max_page_count = 1")  # SQLite's own "disk full"
    for note in map(str, range(1000)):
        try:
            project.mark(3, note=note * 500)
        except InputError as error:
            message = str(error)
            break
    shown = dict(project._store.state.annotations)
    assert "disk is full" in message
    assert note * 500 not in [kept.note for kept in shown.values()]
    project.close()
    with Project.open(project.folder) as again:
        assert again._store.state.annotations == shown


def act(project, step):
    """The same sequence of edits in every process."""
    rng = np.random.default_rng(step)
    a, b = (tuple(rng.integers(0, project.labels.shape)) for _ in range(2))
    mates = np.argwhere(project.labels[...] == project.labels[a])
    if step % 5 == 0:
        project.merge(a, b)
    elif step % 5 == 1 and len(mates) > 1:
        project.split(mates[:1], mates[-1:])
    elif step % 5 == 3:
        project.undo()
    else:
        project.paint([a, b], None)


def edit_until_killed(path, first, pipe):
    project = Project.open(path)
    for step in range(first, first + 10_000):
        act(project, step)
        os.write(pipe, b".")


def kill_repeatedly(path, twin_path, kills=200):
    rng, done = np.random.default_rng(0), 0
    with Project.open(twin_path) as twin:
        for step in range(5):  # loads the kernels, which the children then inherit
            with Project.open(path) as project:
                act(project, step)
            act(twin, step)
        done = 5
        for _ in range(kills):
            reading, writing = os.pipe()
            child = multiprocessing.get_context("fork").Process(
                target=edit_until_killed, args=(path, done, writing)
            )
            child.start()
            os.close(writing)
            with os.fdopen(reading, "rb", buffering=0) as confirmations:
                assert confirmations.read(1)
                time.sleep(rng.uniform(0, 0.012))
                child.kill()
                child.join()
                confirmed = 1 + len(confirmations.read())
            for step in range(done, done + confirmed):
                act(twin, step)
            done += confirmed
            with Project.open(path) as project:
                if len(project.history()) > len(twin.history()):
                    act(twin, done)  # on disk, but killed before it could say so
                    done += 1
                assert len(project.history()) == len(twin.history())
                assert np.array_equal(project.labels, twin.labels)
    print(done)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, to make 200 writers quickly")
def test_200_kills_lose_no_confirmed_edit(make):
    paths = []
    for _ in range(2):
        with make(cells((6, 16, 16), 30, 0)) as project:
            paths.append(project.folder)
    assert int(in_own_process("kill_repeatedly", *paths)) > 200


def in_own_process(function, *arguments):
    """Forking one that has run Qt or torch is unsafe."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(ROOT / name) for name in ("src", "tests"))
    }
    command = [sys.executable, __file__, function, *arguments]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_only_the_chunks_asked_for_are_read(make, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", (4, 8, 8))
    make(cells((16, 32, 32), 9, 0)).close()
    read, stored = [], chunks.ChunkedVolume._stored
    monkeypatch.setattr(
        chunks.ChunkedVolume, "_stored", lambda v, at: read.append(at) or stored(v, at)
    )
    with make(cells((16, 32, 32), 9, 0)) as project:
        assert not read
        assert project.labels[5].any()
    assert sorted(read) == [(1, y, x) for y in range(4) for x in range(4)]


def edit_manifest(path, **changes):
    manifest = path / folder.MANIFEST
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))


def change_an_id(path):
    arrays = safetensors.load_file(path / folder.BASE)
    safetensors.save_file(arrays | {"ids": arrays["ids"] * 2}, path / folder.BASE)


def name_another_codec(path):
    metadata = path / folder.FRAGMENTS / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"zstd"', '"numcodecs.pickle"'))


def spoil_the_edits(path):
    with sqlite3.connect(path / folder.JOURNAL) as database:
        database.execute("UPDATE edits SET arrays = x'00'")
    database.close()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: edit_manifest(p, version=folder.VERSION + 1), "upgrade napari-emseg"),
        (lambda p: edit_manifest(p, volumes=["x.zarr"], checksum=None), "upgrade napari-emseg"),
        (lambda p: edit_manifest(p, offset=[0, 0, 80]), "project.json is damaged"),
        (change_an_id, "base.safetensors does not match its checksum"),
        (lambda p: (p / folder.MANIFEST).unlink(), "is not a project"),
        (lambda p: (p / folder.JOURNAL).unlink(), "damaged"),
        (lambda p: (p / folder.BASE).write_bytes(b"x" * 99), "damaged"),
        (lambda p: (p / folder.FRAGMENTS / "c/0/0/0").unlink(), "damaged"),
        (lambda p: (p / folder.FRAGMENTS / "c/0/0/0").write_bytes(b""), "damaged"),
        (spoil_the_edits, "damaged"),
        (name_another_codec, "not compressed as projects are"),
    ],
)
def test_damage_is_named_and_never_taken_for_an_empty_project(make, slabs, spoil, message):
    with make(slabs) as project:
        project.merge(A, B)
    spoil(project.folder)
    with pytest.raises(InputError, match=message):
        Project.open(project.folder).labels[0]


def unpacked(version, where):
    with zipfile.ZipFile(ROOT / "tests" / "data" / f"format-{version}.emseg.zip") as file:
        file.extractall(where)
    return where / "project.emseg"


def version_of(path):
    return json.loads((path / folder.MANIFEST).read_text())["version"]


@pytest.mark.parametrize("version", range(1, folder.VERSION + 1))
def test_a_project_of_every_released_format_opens_whole(tmp_path, version):
    assert version_of(unpacked(version, tmp_path)) == version
    states = np.load(tmp_path / "states.npy")  # before any edit, and after each; the last is undone
    with Project.open(tmp_path / "project.emseg") as project:
        assert np.array_equal(project.labels, states[-2])
        assert ("done", "réviewed") in [one[:2] for one in project.snapshot().annotations.values()]
        assert (project.voxel_size, len(project.constraints)) == ((20, 10, 10), 5)
        assert project.raw[...].std() > 0
        assert len(project._store.state.true_ends.rows) == project.tally().answers == (version > 1)
        assert len(project.synapses) == (version > 2)
        assert project.redo()
        for expected in states[::-1]:
            assert np.array_equal(project.labels, expected)
            project.undo()


def contents_of(journal):
    with closing(Journal(journal)) as opened:
        edits = [(encode(edit), in_force) for edit, in_force in opened.everything()]
        return edits, opened.log(), opened.next_to("redo") is None


@pytest.mark.parametrize("version", range(1, folder.VERSION + 1))
def test_after_a_change_any_cut_or_flipped_byte_is_harmless_or_refused(tmp_path, version):
    with Project.open(path := unpacked(version, tmp_path)) as project:
        assert project.undo()
    assert version_of(path) == folder.VERSION
    journal, rng, refused = path / folder.JOURNAL, np.random.default_rng(version), 0
    wanted, sound = contents_of(journal), np.frombuffer(journal.read_bytes(), np.uint8)
    spoilt = [sound[:-cut] for cut in (1, 30, 4096, len(sound))]
    for at in rng.choice(np.flatnonzero(sound), 200):
        spoilt.append(sound.copy())
        spoilt[-1][at] ^= 1 << rng.integers(8)
    for content in spoilt:
        journal.write_bytes(content.tobytes())
        try:
            assert contents_of(journal) == wanted
        except InputError as error:
            refused += folder.JOURNAL in str(error)
    assert refused > 100


@pytest.mark.parametrize("version", range(1, folder.VERSION + 1))
@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM edits WHERE number = (SELECT max(number) FROM edits)",
        "DELETE FROM log WHERE rowid = (SELECT max(rowid) FROM log)",
        "UPDATE edits SET state = 'done' WHERE state = 'undone'",
        "UPDATE edits SET state = 'dropped' WHERE number = 1",
        "UPDATE edits SET header = replace(header, 'done', 'dune')",
        "UPDATE edits SET arrays = substr(arrays, 1, length(arrays) - 8)",
        "",
    ],
)
def test_a_journal_that_is_not_as_it_was_written_is_refused(tmp_path, version, statement):
    journal = unpacked(version, tmp_path) / folder.JOURNAL
    with closing(sqlite3.connect(journal)) as database, database:
        database.execute(statement)
    if not statement:
        os.truncate(journal, journal.stat().st_size - 1)
    with pytest.raises(InputError, match=r"journal\.sqlite is damaged"):
        Project.open(journal.parent)


def test_a_record_can_gain_a_column_which_older_records_read_as_0(monkeypatch):
    rows = table(SYNAPSE, 2, sites=np.arange(12).reshape(2, 2, 3), fragments=(1, 2))
    old = encode(Edit(action="add", neurons=(), new_synapses=rows))
    wider = np.zeros(2, [*((name, SYNAPSE[name]) for name in SYNAPSE.names), ("width", np.float32)])
    wider[list(SYNAPSE.names)] = rows
    with monkeypatch.context() as patch:
        patch.setattr(encoding, "_EMPTY", encoding._EMPTY.replace(new_synapses=wider[:0]))
        patch.setattr(encoding, "LAYOUTS", encoding.LAYOUTS | encoding._later_layouts())
        edit = decode(*old)
        assert np.array_equal(edit.new_synapses, wider)
        assert encode(edit) == old
        wider["width"] = 0.5, 1
        new = encode(edit.replace(new_synapses=wider))
        assert np.array_equal(decode(*new).new_synapses, wider)
    with pytest.raises(encoding.UnknownRecordError, match=r"new_synapses\.width"):
        decode(*new)


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"objects": [1]}, {}),
        ({}, {"objects": np.ones(3)}),
        ({"notes": [[1, ["done", ""], ["done", "", "", "", "more"]]]}, {}),
    ],
)
def test_a_record_of_a_later_release_is_refused(make, slabs, monkeypatch, header, arrays):
    def later(edit):
        text, blob = encode(edit)
        both = safetensors.load(blob) | arrays
        return json.dumps(json.loads(text) | header), safetensors.save(both)

    monkeypatch.setattr("napari_emseg.proofread.storage.journal.encode", later)
    with make(slabs) as project:
        project.merge(A, B)
    with pytest.raises(InputError, match=r"a later release .*upgrade napari-emseg"):
        Project.open(project.folder)


def test_a_combined_project_of_format_3_opens_with_its_conflict(tmp_path):
    with Project.open(unpacked(3, tmp_path).with_name("combined.emseg")) as project:
        assert "but A has them as two" in project.next_question().remark
        assert {entry.author for entry in project.history()} == {"A", "B"}
        assert np.array_equal(project.labels, np.load(tmp_path / "combined.npy"))


def test_a_migration_that_is_killed_at_any_step_loses_nothing(tmp_path, monkeypatch):
    path, left = unpacked(1, tmp_path), []
    states = np.load(tmp_path / "states.npy")

    def copied_around(function):
        """What is on disk then is what a kill would leave."""

        def call(*arguments, **keywords):
            left.append(shutil.copytree(path, tmp_path / f"{len(left)}"))
            result = function(*arguments, **keywords)
            left.append(shutil.copytree(path, tmp_path / f"{len(left)}"))
            return result

        return call

    with Project.open(path) as project, monkeypatch.context() as patch:
        question = project.next_question()
        assert version_of(path) == 1
        for owner, name in ((Path, "write_text"), (Path, "replace"), (Journal, "_add_checksums")):
            patch.setattr(owner, name, copied_around(getattr(owner, name)))
        project.answer(question, same=True)
    assert [version_of(one) for one in left] == [1, 1, 1, *[folder.VERSION] * 3]
    for one in left:
        with Project.open(one) as project:
            assert np.array_equal(project.labels, states[-2])
            assert project.redo()
    with Project.open(path) as project:
        assert project.tally().answers == 1
        assert [bool(entry.author) for entry in project.history()[-2:]] == [
            False,
            True,
        ]


def test_copies_of_an_older_project_share_their_history(tmp_path):
    first = unpacked(1, tmp_path)
    second, states = shutil.copytree(first, tmp_path / "b"), np.load(tmp_path / "states.npy")
    with Project.open(second) as project:
        project.undo()
    with Project.combine(tmp_path / "c", [first, second], progress=quiet) as project:
        assert np.array_equal(project.labels, states[-3])
        assert not project.next_question().remark


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
