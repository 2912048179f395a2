"""A file server on loopback that keeps a log, and fails when a test tells it to."""

import re
import threading
import time
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import unquote


class Request(NamedTuple):
    path: str
    query: str
    authorization: str | None
    span: str | None
    #: How many requests for this path and span came before.
    repeat: int

    @property
    def reads_chunk(self):
        return "/c/" in self.path and self.span != "bytes=0-0"


class WebServer(ThreadingHTTPServer):
    """`fault(request)` returns None, a status, or "drop", "cut", "cut unannounced" or "hang"."""

    request_queue_size = 128

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root, self.url = root, f"http://127.0.0.1:{self.server_port}"
        self.fault = lambda request: None
        self.latency, self.serves_ranges, self.status_when_missing = 0, True, 404
        self.requests, self.seen, self.lock = [], Counter(), threading.Lock()
        self.reading = self.most_reading = 0
        self.hanging, self.released = threading.Event(), threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.released.set()
        self.shutdown()
        self.server_close()

    @property
    def chunk_reads(self):
        return sum(request.reads_chunk for request in self.requests)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        server, span = self.server, self.headers["Range"]
        path, _, query = self.path.partition("?")
        with server.lock:
            repeat = server.seen[path, span]
            server.seen[path, span] += 1
            request = Request(unquote(path), query, self.headers["Authorization"], span, repeat)
            server.requests.append(request)
            server.reading += request.reads_chunk
            server.most_reading = max(server.most_reading, server.reading)
            fault = server.fault(request)
        time.sleep(server.latency)
        with server.lock:
            server.reading -= request.reads_chunk
        self._answer(request, fault)

    def _answer(self, request, fault):
        file = self.server.root / request.path.lstrip("/")
        self.close_connection = isinstance(fault, str)
        if fault == "hang":
            self.server.hanging.set()
            self.server.released.wait()
        elif isinstance(fault, int):
            # Like some real servers, it quotes the request in its complaint.
            self._send(fault, b"error", reason=f"Failed {self.path} {request.authorization}")
        elif fault != "drop" and not file.is_file():
            self._send(self.server.status_when_missing, b"missing")
        elif fault != "drop":
            self._send_file(file, request.span, fault)

    def _send_file(self, file, span, fault):
        body, status = file.read_bytes(), 200
        headers = {"ETag": f'"{file.stat().st_mtime_ns}"'}
        if span and self.server.serves_ranges:
            first, last = re.fullmatch(r"bytes=(\d*)-(\d*)", span).groups()
            start = int(first) if first else max(len(body) - int(last), 0)
            stop = min(int(last) + 1, len(body)) if first and last else len(body)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
            body, status = body[start:stop], 206
        self._send(status, body, headers, fault)

    def _send(self, status, body, headers=None, fault=None, reason=None):
        self.send_response(status, reason)
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        if fault != "cut unannounced":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault else body)
