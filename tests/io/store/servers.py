"""A web server and a file system that offer little, and fail on request."""

import io
import itertools
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import ClassVar

from fsspec import AbstractFileSystem


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, file = self.server, self.server.root / self.path.partition("?")[0][1:]
        fault = server.fault(next(server.count), self.path)
        if fault == "hang up":
            return
        if isinstance(fault, int):
            return self.send_error(fault)
        if file.is_dir() and server.lists:
            links = (f'<a href="{path.name}{"/" * path.is_dir()}">x</a>' for path in file.iterdir())
            return self.send(200, "".join(links).encode(), {"Content-Type": "text/html"})
        if not file.is_file():
            return self.send_error(server.absent)
        content, status, headers = file.read_bytes(), 200, {}
        if server.ranges and (asked := re.match(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")):
            start, size = int(asked[1]), len(content)
            content = content[start : int(asked[2] or size) + 1]
            status = 206 if content else 416
            headers = {"Content-Range": f"bytes {start}-{start + len(content) - 1}/{size}"}
        self.send(status, content, headers, is_cut=fault == "cut")

    def send(self, status, content, headers, is_cut=False):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        if self.server.lengths:
            self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if is_cut else content)

    def log_message(self, *_):
        pass


class WebServer(ThreadingHTTPServer):
    lists, ranges, lengths, absent = False, True, True, 404

    def fault(self, number, path):
        """A status, "hang up", "cut" or None for each request."""

    def handle_error(self, *_):
        pass  # a client that has read enough closes the connection


@contextmanager
def serving(root, **traits):
    with WebServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(traits, root=root, count=itertools.count())
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Plain(AbstractFileSystem):
    """Real folders, as over SFTP, but no copying. As on Azure, no range counts from the end."""

    protocol = "plain"
    root_marker = "/"
    faults: ClassVar = iter(())  # for each call, an error or None

    def _fail(self):
        if error := next(Plain.faults, None):
            raise error

    def ls(self, path, detail=True, **_):
        self._fail()
        path = Path(self._strip_protocol(path))
        entries = [
            {
                "name": str(p),
                "size": p.stat().st_size,
                "type": "directory" if p.is_dir() else "file",
            }
            for p in ([path] if path.is_file() else path.iterdir())
        ]
        return entries if detail else [entry["name"] for entry in entries]

    def _open(self, path, mode="rb", **_):
        self._fail()
        return io.FileIO(path, mode[0])

    def cat_file(self, path, start=None, end=None, **_):
        assert (start or 0) >= 0
        assert (end or 0) >= 0
        return super().cat_file(path, start, end)

    def _rm(self, path):
        self._fail()
        Path(path).unlink()

    def makedirs(self, path, exist_ok=False):
        Path(path).mkdir(parents=True, exist_ok=exist_ok)

    def rmdir(self, path):
        Path(path).rmdir()
