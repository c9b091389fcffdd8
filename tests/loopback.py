"""A web server on this machine, with range requests, that can be told to fail or to dawdle."""

import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Server(ThreadingHTTPServer):
    """`fault(request)` may give a status, "cut" to drop the line midway, or "stall"."""

    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Request)
        self.folder, self.url = Path(folder), f"http://127.0.0.1:{self.server_port}"
        self.asked, self.sent, self.closing = [], 0, threading.Event()
        self.fault, self.ranges, self.redirect = lambda request: None, True, ""

    def chunks_asked(self):
        metadata = ("info", ".json", ".zarray", ".zattrs", ".zgroup")
        return [path for path in self.asked if not path.endswith(metadata)]


class _Request(BaseHTTPRequestHandler):
    def do_GET(self):
        server, self.key = self.server, unquote(urlsplit(self.path).path)
        server.asked.append(self.key)
        fault, file = server.fault(self), server.folder / self.key.lstrip("/")
        if fault == "stall":
            server.closing.wait()
        elif isinstance(fault, int) or not file.is_file():
            # As real error pages do, it repeats the request.
            self._reply(fault or 404, f"{self.path} {self.headers}".encode())
        elif server.ranges and (
            span := re.match(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        ):
            data, (first, last) = file.read_bytes(), span.groups()
            start = int(first) if first else max(len(data) - int(last), 0)
            part = data[start : int(last) + 1 if first and last else None]
            self._reply(206, part, fault, f"bytes {start}-{start + len(part) - 1}/{len(data)}")
        else:
            self._reply(200, file.read_bytes(), fault)

    def _reply(self, status, body, fault=None, span=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if span:
            self.send_header("Content-Range", span)
        if 300 <= status < 400:
            self.send_header("Location", self.server.redirect + self.path)
        self.server.sent += len(body)
        with suppress(ConnectionError):
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    server = Server(folder)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.closing.set()
        server.shutdown()
        server.server_close()
