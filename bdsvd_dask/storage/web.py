"""fsspec's HTTP file system, made strict.

The original takes any failure for a missing file, and a whole file for the range it asked for.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import IO, Any

import aiohttp
import yarl
from fsspec.implementations.http import HTTPFileSystem

from bdsvd_dask.storage.credentials import Credentials

_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60)
_PIECE_BYTES = 1 << 20


class WebFileSystem(HTTPFileSystem):
    """Paths are URLs without credentials, which are added to each request.

    A URL counts as a folder if one of the files `folder_markers` lies below it.
    """

    cachable = False

    def __init__(self, credentials: Credentials, folder_markers: Sequence[str]) -> None:
        options = {"timeout": _TIMEOUT, **credentials.options}
        if isinstance(options["timeout"], int | float):
            options["timeout"] = aiohttp.ClientTimeout(total=options["timeout"])
        # Ranges and sizes count stored bytes, so the server must not compress on the way.
        options["headers"] = {"Accept-Encoding": "identity", **options.get("headers", {})}
        if credentials.login:
            options["headers"]["Authorization"] = credentials.basic_authorization
        super().__init__(**options)
        self._query, self._folder_markers = credentials.query, folder_markers

    def encode_url(self, url: str) -> yarl.URL:
        """Append the query string untouched: quoting it again would break its signature."""
        plain = super().encode_url(url)
        return yarl.URL(f"{plain}?{self._query}", encoded=True) if self._query else plain

    async def file_info(self, url: str) -> dict[str, Any]:
        """Describe a file by asking for its first byte, since a signed URL refuses HEAD."""
        async with self._request(url, "0-0") as response:
            headers, partial = response.headers, response.status != HTTPStatus.OK
            size = headers.get("Content-Range" if partial else "Content-Length", "")
            size = size.rpartition("/")[2]
            if partial:
                await response.read()  # or the connection could not be used again
        return {
            "name": url,
            "type": "file",
            "size": int(size) if size.isdigit() else None,
            "partial": partial,
            "mimetype": response.content_type,
            "ETag": headers.get("ETag"),
            "LastModified": headers.get("Last-Modified"),
        }

    async def download(self, url: str, file: IO[bytes]) -> None:
        """Replace the content of an open file."""
        file.seek(0)
        file.truncate()
        async with self._request(url) as response:
            async for piece in response.content.iter_chunked(_PIECE_BYTES):
                file.write(piece)

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        (itself,) = await asyncio.gather(self.file_info(url), return_exceptions=True)
        if isinstance(itself, dict) and itself["mimetype"] != "text/html":
            return itself
        probes = (self.file_info(f"{url}/{name}") for name in self._folder_markers)
        markers = await asyncio.gather(*probes, return_exceptions=True)
        if any(isinstance(marker, dict) for marker in markers):
            return {"name": url, "type": "directory", "size": 0}
        for outcome in (itself, *markers):
            if isinstance(outcome, BaseException) and not isinstance(outcome, FileNotFoundError):
                raise outcome
        if isinstance(itself, BaseException):
            raise itself
        return itself

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        if start is None:
            span = None if end is None else f"0-{end - 1}"
        else:
            span = str(start) if start < 0 else f"{start}-{'' if end is None else end - 1}"
        async with self._request(url, span) as response:
            body = await response.read()
        if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return b""
        return body if response.status == HTTPStatus.PARTIAL_CONTENT else body[start:end]

    @asynccontextmanager
    async def _request(
        self, url: str, span: str | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        options, expected = dict(self.kwargs), [HTTPStatus.OK]
        if span:
            options["headers"] = {**options["headers"], "Range": f"bytes={span}"}
            expected += [HTTPStatus.PARTIAL_CONTENT, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE]
        session = await self.set_session()
        async with session.get(self.encode_url(url), **options) as response:
            answer = f"HTTP {response.status} {response.reason}"
            if response.status == HTTPStatus.NOT_FOUND:
                raise FileNotFoundError(answer)
            if response.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise PermissionError(answer)
            if response.status not in expected:
                raise OSError(answer)
            yield response
