"""Changes to Python's own library, which is steadier across versions than Mercurial's inside."""

from __future__ import annotations

import errno
import http.client
import os
import socket
import urllib.request
import zipfile
from typing import Any


def connect_only_to(addresses: list[str]) -> None:
    resolve = socket.getaddrinfo

    def checked_addresses(_host: object, *rest: Any, **named: Any) -> list[Any]:
        return [found for address in addresses for found in resolve(address, *rest, **named)]

    socket.getaddrinfo = checked_addresses  # type: ignore[assignment]


def leave_redirects_to_the_server(trace: bytes) -> None:
    """Follows none, and notes each reply's status and location in the form of Git's trace."""
    begin = http.client.HTTPResponse.begin

    def noted(reply: http.client.HTTPResponse) -> None:
        begin(reply)
        lines = [f"HTTP/1.1 {reply.status}", f"Location: {reply.headers.get('Location', '')}"]
        with open(trace, "w", encoding="latin-1") as file:
            file.writelines(f"<= Recv header: {line}\n" for line in lines)

    http.client.HTTPResponse.begin = noted  # type: ignore[method-assign,assignment]
    urllib.request.HTTPRedirectHandler.redirect_request = lambda *_: None  # type: ignore[method-assign]


def send_header(name: str, value: str) -> None:
    end_headers = http.client.HTTPConnection.endheaders

    def with_header(connection: http.client.HTTPConnection, *rest: Any, **named: Any) -> None:
        connection.putheader(name, value)
        end_headers(connection, *rest, **named)

    http.client.HTTPConnection.endheaders = with_header  # type: ignore[method-assign,assignment]


def allow_any_zip_name() -> None:
    """Python's zipfile refuses a name that is not UTF-8. It is read as Latin-1, as everywhere else in Repoyard."""
    initialize = zipfile.ZipInfo.__init__

    def readable(part: bytes) -> str:
        try:
            return part.decode()
        except UnicodeDecodeError:
            return part.decode("latin-1")

    def renamed(entry: zipfile.ZipInfo, name: str = "", *rest: Any, **named: Any) -> None:
        initialize(entry, "/".join(map(readable, os.fsencode(name).split(b"/"))), *rest, **named)

    zipfile.ZipInfo.__init__ = renamed  # type: ignore[method-assign,assignment]


def forbid_new_repositories() -> None:
    """Keeps a reader that writes a cache from making a repository anew where one was just moved away."""
    make_folder = os.mkdir

    def guarded(path: Any, *rest: Any, **named: Any) -> None:
        if os.path.basename(os.fsencode(path).rstrip(b"/")) == b".hg" and not os.path.exists(path):
            raise PermissionError(errno.EACCES, "the repository was moved", path)
        make_folder(path, *rest, **named)

    os.mkdir = guarded
