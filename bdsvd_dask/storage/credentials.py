"""Everything that grants access to storage, kept apart from all that may be printed."""

from __future__ import annotations

import base64
import pickle
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

# "user:password@", where the password may hold a slash but is not a port; or just "token@".
_LOGIN = re.compile(r"(?<=://)([^/@:\[\s]*:(?!\d+(?:[/?]|$))[^\s?]*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_HIDDEN = "***"
#: Hiding shorter values, such as the 2 of "v=2", would garble messages and protect nothing.
_SHORTEST_SECRET = 4
_PUBLIC_OPTIONS = {"endpoint_url", "region_name", "project", "profile"}


def without_credentials(text: str) -> str:
    """Return text with the logins and query strings taken out of its URLs."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


@dataclass(frozen=True, repr=False)
class Credentials:
    """The storage options, and the login and query string that came with a URL."""

    options: Mapping[str, Any] = field(default_factory=dict)
    login: str = ""
    query: str = ""

    @classmethod
    def split(cls, url: str, options: Mapping[str, Any]) -> tuple[str, Credentials]:
        """Return a URL that is safe to print, and the rest."""
        login = _LOGIN.match(url, url.index("://") + 3)
        if login:
            url = url[: login.start()] + url[login.end() :]
        url, _, query = url.partition("?")
        return url, cls(dict(options), login[1] if login else "", query.partition("#")[0])

    @property
    def basic_authorization(self) -> str:
        """The login as the value of an HTTP header."""
        user, _, password = self.login.partition(":")
        return "Basic " + base64.b64encode(unquote(f"{user}:{password}").encode()).decode()

    def hide(self, text: str) -> str:
        """Return a message from a server or a library without any of these credentials."""
        values = [*_texts(self.options), *self.login.split(":", 1), self.query]
        values += [pair.partition("=")[2] for pair in self.query.split("&")]
        if self.login:
            values.append(self.basic_authorization)
        secrets = {form for value in values for form in (value, unquote(value), *value.split())}
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, _HIDDEN)
        return without_credentials(text)

    def __repr__(self) -> str:
        return "<credentials>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask logs the bytes of a task that it cannot unpack, so these must not be legible.
        return _unpack, (zlib.compress(pickle.dumps((self.options, self.login, self.query)))[::-1],)


def _unpack(packed: bytes) -> Credentials:
    return Credentials(*pickle.loads(zlib.decompress(packed[::-1])))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for name, inner in value.items():
            if name not in _PUBLIC_OPTIONS:
                yield from _texts(inner)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _texts(inner)
