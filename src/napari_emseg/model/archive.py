"""The container of models and dictionaries: a zip of JSON, safetensors and text, never run."""

import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import numpy as safetensors

from napari_emseg.core.errors import InputError
from napari_emseg.io.files.output import Output, holds_a_file
from napari_emseg.io.files.soundness import require_known_version

_MOST_BYTES, _MOST_TEXT_BYTES = 10**9, 10**7
_MANIFEST, _ARRAYS, _CARD = "model.json", "arrays.safetensors", "card.md"


class ArchiveFormat(NamedTuple):
    """A kind of file, and the version that is written."""

    name: str
    version: int

    def output(self, path: str | os.PathLike[str], overwrite: bool, inputs: object = ()) -> Output:
        """A file of this kind. It never takes the place of a file of another."""
        return Output(Path(path), overwrite, inputs, holds=self._holds)

    def _holds(self, output: Output) -> bool:
        path = output.path
        if not holds_a_file(output):
            return False
        # By its name too, so that one that is damaged can be replaced.
        if not path.stat().st_size or path.suffix == f".emseg-{self.name.split()[-1]}":
            return True
        with suppress(Exception), zipfile.ZipFile(path) as file:
            if json.loads(_unpacked(file, _MANIFEST, _MOST_TEXT_BYTES))["format"] == self.name:
                return True
        raise InputError(f"{path} exists and is no {self.name}", "choose another name")


VERSION = 4  # earlier versions are the same, with fewer optional parts
MODEL = ArchiveFormat("napari-emseg model", VERSION)


class Archive(NamedTuple):
    """The three members of a file."""

    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]
    card: str


def write_archive(
    path: Path, archive: Archive, kind: ArchiveFormat = MODEL, overwrite: bool = False
) -> None:
    """Write atomically. Equal contents give equal bytes, as no member carries a date."""
    members = {
        _MANIFEST: json.dumps(
            {"format": kind.name, "version": kind.version, **archive.manifest}, indent=2
        ),
        _ARRAYS: safetensors.save(archive.arrays),
        _CARD: archive.card,
    }
    with kind.output(path, overwrite).writing() as draft, zipfile.ZipFile(draft, "w") as file:
        for name, content in members.items():
            file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # type: ignore[arg-type]


def read_archive(path: Path, kind: ArchiveFormat = MODEL) -> Archive:
    """Read and check the container. Damage raises whatever the decoders raise."""
    with zipfile.ZipFile(path) as file:
        if sum(member.file_size for member in file.infolist()) > _MOST_BYTES:
            raise ValueError(f"it unpacks to more than {_MOST_BYTES // 10**9} GB")
        manifest = json.loads(_unpacked(file, _MANIFEST, _MOST_TEXT_BYTES))
        require_known_version(path, manifest, *kind)
        arrays = safetensors.load(_unpacked(file, _ARRAYS, _MOST_BYTES))
        return Archive(manifest, arrays, _unpacked(file, _CARD, _MOST_TEXT_BYTES).decode())


def _unpacked(file: zipfile.ZipFile, name: str, most_bytes: int) -> bytes:
    """No more than the size that the member claims, whatever it holds."""
    member = file.getinfo(name)
    # zipfile unpacks bzip2 and LZMA with no bound, and deflate only as far as each read asks.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"its {name} is not packed with deflate")
    if member.file_size > most_bytes:
        raise ValueError(f"its {name} unpacks to more than {most_bytes // 10**6} MB")
    with file.open(member) as stream:
        return b"".join(iter(lambda: stream.read(2**20), b""))
