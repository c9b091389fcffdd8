"""Which code this is."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.2.0"

_PACKAGE = Path(__file__).parent
_DECISIVE = {".py", ".json", ".emseg-model", ".safetensors"}


@cache
def identity() -> str:
    """The version and a digest of the source and the weights, as many commits share a version."""
    digest = hashlib.sha256()
    names = (path.relative_to(_PACKAGE) for path in _PACKAGE.rglob("*") if path.suffix in _DECISIVE)
    for name in sorted(name.as_posix() for name in names):
        # git may change line ends on Windows, whose workers still run the same code.
        digest.update(name.encode() + (_PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:10]}"
