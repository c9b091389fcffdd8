"""The container of models and dictionaries: a zip of JSON, safetensors and text, never run."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import numpy as safetensors

from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.files.soundness import require_known_version

_MOST_BYTES, _MOST_TEXT_BYTES = 10**9, 10**7
_MANIFEST, _ARRAYS, _CARD = "model.json", "arrays.safetensors", "card.md"


class Format(NamedTuple):
    """A kind of file, and the version that is written."""

    name: str
    version: int


VERSION = 3  # earlier versions are the same, with fewer optional parts
MODEL = Format("napari-emseg model", VERSION)


class Archive(NamedTuple):
    """The three members of a file."""

    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]
    card: str


def write_archive(path: Path, archive: Archive, kind: Format = MODEL) -> None:
    """Write atomically. Equal contents give equal bytes, as no member carries a date."""
    members = {
        _MANIFEST: json.dumps(
            {"format": kind.name, "version": kind.version, **archive.manifest}, indent=2
        ),
        _ARRAYS: safetensors.save(archive.arrays),
        _CARD: archive.card,
    }
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as file:
        for name, content in members.items():
            file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # type: ignore[arg-type]


def read_archive(path: Path, kind: Format = MODEL) -> Archive:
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
