"""Folders on a web server or in a public bucket. Credentials are sent, and never shown.

Buckets are reached by plain HTTPS. tensorstore's own drivers for them would look for the user's
cloud credentials, on disk and at a metadata address.
"""

import base64
import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Self
from urllib.parse import quote, unquote, urlsplit
from urllib.request import url2pathname

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.io.volumes.tensorstores import library

PATIENCE_S, STALLS = 20.0, 3
"""A reply is awaited for so long at first, and then twice and three times as long."""
TRIES, FIRST_DELAY_S = 5, 0.3
_CACHE_BYTES = 2**28
_BUCKETS = {
    "gs": "https://storage.googleapis.com/{}",
    "gs+json": "https://storage.googleapis.com/{}",
    "gs+xml": "https://storage.googleapis.com/{}",
    "s3": "https://{}.s3.amazonaws.com",
}
_FORMAT = r"(?:neuroglancer-)?precomputed|zarr[23]?|n5|auto"
_PARTS = re.compile(
    rf"(?:(?:{_FORMAT})://(?=[\w+]+://))?(.*?)(?:(?:\||%7C)(?:{_FORMAT})(?::([^#]*))?)?(#.*)?",
    re.I | re.S,
)
_METADATA = ("info", "zarr.json", ".zarray", ".zattrs", ".zgroup", "attributes.json")
_STORES = (".zarr", ".n5")
_LOGIN = r"[^\s/?#]*@|[^\s/?#:]*:(?!\d+(?:[/?#]|\s|$))\S*?@"
"""Also one whose password has a bare / ? or #, unless that looks like a port."""
_IN_TEXT = re.compile(
    rf"(\b(?:https?|gs(?:\+\w+)?|s3):[/\\]+)(?:{_LOGIN})?([^\s?#]*)(?:[?#]\S*)?", re.I
)


def is_address(name: object) -> bool:
    """Whether a name starts like one. It may still be of a kind that cannot be read."""
    return isinstance(name, str) and bool(re.match(r"\s*[\w+-]{2,}://", name))


def without_credentials(text: str) -> str:
    """Any text, in which each address has lost its user, password and query."""
    return _IN_TEXT.sub(r"\1\2", text)


def public_name(name: str) -> str:
    """A volume's name, to be shown. Unlike an address within a text, it may hold spaces."""
    return str(located(name)) if is_address(name) else name


class Connection:
    """A host with the user's credentials for it, and what has been fetched from there.

    Attributes:
        root: Nothing outside this folder is asked for.
        refusal: The last time that a file of metadata was forbidden.
    """

    def __init__(self, shown: str, url: str, login: str, query: str, root: PurePosixPath) -> None:
        self.shown, self.root, self.has_credentials = shown, root, bool(login or query)
        self._url, self._login, self._query = urlsplit(url), unquote(login), query
        self.files: dict[PurePosixPath, bytes | None] = {}
        self.refusal: InputError | None = None
        self._context: Any = None
        self._empty_replies: Counter[str] | None = None

    def kvstore(self, folder: PurePosixPath) -> dict[str, Any]:
        """tensorstore's spec of a folder."""
        token = base64.b64encode(self._login.encode()).decode()
        return {
            "driver": "http",
            "base_url": self._url._replace(path="", query=self._query).geturl(),
            "path": f"{self._url.path}{folder}".rstrip("/") + "/",
            "headers": [f"Authorization: Basic {token}"] * bool(self._login),
        }

    @property
    def context(self) -> Any:
        """tensorstore's. After a stall it is a new one, which does not wait on the old requests."""
        if self._empty_replies is None:
            self._empty_replies = _empty_replies()
        if self._context is None:
            delays = {"initial_delay": f"{FIRST_DELAY_S}s", "max_delay": f"{10 * FIRST_DELAY_S}s"}
            self._context = library().Context(
                {
                    "http_request_retries": {"max_retries": TRIES - 1, **delays},
                    "cache_pool": {"total_bytes_limit": _CACHE_BYTES},
                }
            )
        return self._context

    def answer(self, ask: Callable[[], Any], where: "Address", asked: Any = None) -> Any:
        """The result of the future that `ask` makes, or None for a chunk that is not stored.

        Args:
            asked: The first such future, if it is under way.
        """
        for attempt in range(1, STALLS + 1):
            try:
                future, asked = ask() if asked is None else asked, None
                return future.result(timeout=PATIENCE_S * attempt)
            except TimeoutError:
                self._context, reason = None, "the server does not answer"
            except ValueError as error:
                if re.match(r"NOT_FOUND: chunk .* is missing", str(error)):
                    return None
                reason = self._reason(error)
                break
        # Raised out here, it carries no trace of tensorstore's error, which has the credentials.
        raise Unreachable(where, reason)

    def require_plain_absence(self, where: "Address") -> None:
        """Raise `Unreachable` if what tensorstore calls absent may have been a server's fault."""
        if statuses := _empty_replies() - (self._empty_replies or Counter()):
            raise Unreachable(where, f"the server answered {min(statuses)}, and sent no chunk")

    def _reason(self, error: ValueError) -> str:
        # What follows these is the whole spec, and the server's page, which may repeat the request.
        text = re.split(r" \[(?:http_response|tensorstore_spec|source loc|curl_)", str(error))[0]
        tries = f", on each of {TRIES} tries" * ("retry attempts" in text)
        if status := re.search(r": ([\w -]+) \[HTTP code (\d+)\]", text):
            name = "a redirection" if status[2][0] == "3" else status[1]
            return f"the server answered {status[2]}, {name}{tries}"
        if "ignored by server" in text:
            return "shards need a server that answers range requests"
        text = text.rpartition("CURL error ")[2]
        text = without_credentials(text.replace(f"?{self._query}", "") if self._query else text)
        return one_line(ValueError(re.sub(r"^[A-Z_]+: |Error [^:]*\w+://\S*:? ", "", text))) + tries

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_context": None, "_empty_replies": None}


def _empty_replies() -> Counter[str]:
    """This process's, by status. tensorstore takes them for 404, and only its counters tell."""
    metrics = library().experimental_collect_matching_metrics("/tensorstore/http/response_codes")
    counts = {row["code"]: row["value"] for metric in metrics for row in metric["values"]}
    return Counter({status: counts.get(status, 0) for status in ("204", "304", "412")})


class Unreachable(InputError):
    """What a server did in place of sending a file."""

    def __init__(self, where: object, reason: str) -> None:
        self.is_forbidden = "answered 403" in reason
        cure = "check the address and the connection, and try again"
        if self.is_forbidden or "answered 401" in reason:
            cure = "check the address and any credentials in it; a bucket must be public"
        elif "a redirection" in reason:
            cure = "give the address that it leads to"
        super().__init__(f"{where} could not be read: {reason}", cure)
        self.args = str(where), reason


@dataclass(frozen=True, repr=False)
class Address:
    """As much of a `Path` as reading metadata needs. As text, it has no credentials."""

    connection: Connection
    path: PurePosixPath

    def __str__(self) -> str:
        return self.connection.shown + quote(str(self.path), "/+=,").rstrip("/")

    __repr__ = __str__

    def __truediv__(self, inner: str | PurePosixPath | Path) -> Self:
        inner = PurePosixPath(inner if isinstance(inner, str) else inner.as_posix())
        if inner.is_absolute() or any(part == ".." or part.endswith(":") for part in inner.parts):
            raise InputError(
                f"{self} points to {without_credentials(str(inner))}, which lies outside it",
                "give the address of the folder that holds both the metadata and the chunks",
            )
        return dataclasses.replace(self, path=self.path / inner)

    @property
    def name(self) -> str:
        """Its last part."""
        return self.path.name

    @property
    def parent(self) -> Self:
        """The folder that it lies in."""
        return dataclasses.replace(self, path=self.path.parent)

    @property
    def parents(self) -> list[Self]:
        """All such, nearest first."""
        return [dataclasses.replace(self, path=up) for up in self.path.parents]

    def resolve(self) -> Self:
        """Itself."""
        return self

    def is_file(self) -> bool:
        """This fetches it, so it is for metadata alone."""
        server = self.connection
        if not self.path.is_relative_to(server.root):
            return False
        if self.path not in server.files:
            try:
                found = server.answer(self._read, self.parent)
                server.files[self.path] = found.value if found.state == "value" else None
            except Unreachable as error:
                if not error.is_forbidden:  # which is how many buckets say "no such file"
                    raise
                server.files[self.path], server.refusal = None, error
        return server.files[self.path] is not None

    def read_bytes(self) -> bytes:
        """Of one that `is_file`."""
        return self.connection.files[self.path] or b""

    def _read(self) -> Any:
        spec, context = self.connection.kvstore(self.path.parent), self.connection.context
        return library().KvStore.open(spec, context=context).result().read(self.name)


Folder = Path | Address


def located(name: str) -> Folder:
    """What an address stands for, in any of neuroglancer's spellings. Nothing is contacted."""
    parts = _PARTS.fullmatch(name.strip())
    assert parts is not None
    if (parts[3] or "").startswith(("#!", "#%21")):
        raise InputError(
            "that is a link to a view in neuroglancer", "give the address in a layer's Source tab"
        )
    try:
        url = urlsplit(re.sub(r"^s3\+(?=http)", "", parts[1]))
        _ = url.port
    except ValueError:
        url = urlsplit("http://")
    if url.scheme == "file":
        return Path(url2pathname(url.path), parts[2] or "")
    if url.scheme not in ("http", "https", *_BUCKETS) or "|" in url.path:
        raise InputError(
            "that address is of a kind that cannot be read",
            "give an https://, gs:// or s3:// address of precomputed, zarr or N5",
        )
    login, _, host = url.netloc.rpartition("@")
    if not url.hostname:
        raise InputError(
            "that is no valid address", "check it, and write / ? # in a password as %2F %3F %23"
        )
    in_store = re.sub(r"(\.zarr|\.n5)/?:", r"\1/", unquote(url.path), count=1, flags=re.I)
    path = PurePosixPath("/", in_store.lstrip("/"), unquote(parts[2] or "").lstrip("/"))
    path = path.parent if path.name in _METADATA else path
    # One level of a pyramid has its voxel size in the group above it.
    root = path.parent if re.fullmatch(r"s?\d+", path.name) else path
    root = next((up for up in (path, *path.parents) if up.suffix.lower() in _STORES), root)
    start = f"{url.scheme}://{host}"
    base = _BUCKETS[url.scheme].format(host) if url.scheme in _BUCKETS else start
    if url.scheme == "s3" and "." in host:  # Amazon's certificate does not cover such a name
        base = f"https://s3.amazonaws.com/{host}"
    return Address(Connection(start, base, login, url.query, root), path)
