"""Outputs on a disk that is small, full or shared."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

from napari_emseg import InputError, InputWarning, read_volume, write_volume
from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.files.sqlite import connect, uri_of

NOISE = np.random.default_rng(0).integers(0, 256, (8, 100, 100), np.uint8)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and modes")


@pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.tif", "a", "a.nrrd", "a.nii.gz", "a.mrc"])
def test_the_room_is_checked_first(tmp_path, monkeypatch, name):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**6, free=30_000))
    with pytest.raises(InputError, match=r"needs room for about .* has 30\.0 kB free"):
        write_volume(tmp_path / name, NOISE)
    assert not list(tmp_path.iterdir())
    if name != "a.mrc":
        with pytest.warns(InputWarning, match="may need room for up to"):
            write_volume(tmp_path / name, 0 * NOISE)


FILLING = """
import resource, sys
import numpy as np
from napari_emseg import InputError, write_volume
noise = np.random.default_rng(0).integers(0, 256, (70, 70, 70), np.uint8)
for limit in (0, 50, 1000, 3000, 9000, 20_000, 200_000, 340_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name in ("new.h5", "old.h5:more"):
        try:
            write_volume(name, noise)
            sys.exit("it fitted")
        except InputError as error:
            assert "could not write" in str(error), error
"""


@posix
def test_hdf5_may_run_out_of_room_at_any_point(tmp_path):
    write_volume(tmp_path / "old.h5", NOISE[:1, :9])
    command = [sys.executable, "-B", "-c", FILLING]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert [path.name for path in tmp_path.iterdir()] == ["old.h5"]
    assert np.array_equal(read_volume(tmp_path / "old.h5").data, NOISE[:1, :9])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_consolidated_metadata_stays_true(tmp_path, version):
    zarr.create_group(store := tmp_path / "a.zarr", zarr_format=version)
    for name in ("group/old", "raw"):
        write_volume(f"{store}:{name}", NOISE[:2, :9, :9])
    for group in (store / "group", store):
        zarr.consolidate_metadata(group)
    write_volume(f"{store}:group/old", np.full((3, 4, 5), 9.5, "f4"), overwrite=True)
    write_volume(f"{store}:raw/labels/cells", NOISE[:2, :9, :9])
    root, group = (zarr.open_consolidated(at, mode="r") for at in (store, store / "group"))
    assert root["group/old/0"][2, 3, 4] == group["old/0"][2, 3, 4] == 9.5
    assert "cells" in root["raw/labels"]
    assert "cells" in str(root["raw/labels"].attrs.asdict())


@posix
def test_a_drafts_folder_is_as_open_as_any_other(tmp_path):
    """On Windows, a folder of mode 700 gives what is made in it an ACL for its owner alone."""
    (tmp_path / "usual").mkdir()
    with replacing(tmp_path / "a") as draft:
        draft.touch()
        modes = {stat.S_IMODE(at.stat().st_mode) for at in (draft.parent, tmp_path / "usual")}
    assert len(modes) == 1


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\lab share\a#1.db", "file:////server/lab%20share/a%231.db"),
        (r"\\?\UNC\server\lab\a.db", "file:////server/lab/a.db"),
        (r"\\?\C:\a.db", "file:///C:/a.db"),
        (r"C:\é\a.db", "file:///C:/%C3%A9/a.db"),
    ],
)
def test_windows_paths_leave_the_authority_empty(path, uri):
    assert uri_of(PureWindowsPath(path)) == f"{uri}?mode=rw"


@posix
def test_sqlite_opens_such_a_uri_and_syncs_in_full(tmp_path):
    (path := tmp_path / "100% é?.db").touch()
    sqlite3.connect(uri_of(PurePosixPath(f"/{path}")), uri=True).close()
    with closing(connect(path)) as database:
        assert database.execute("PRAGMA fullfsync").fetchone() == (1,)
    with pytest.raises(sqlite3.OperationalError):
        connect(tmp_path / "absent.db")
