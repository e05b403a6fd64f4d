"""Forks one Mercurial command per request, with Mercurial already imported. See helper.rs."""

import contextlib
import errno
import fcntl
import gc
import http.client
import importlib
import json
import os
import signal
import socket
import sys
import traceback
import urllib.request
import zipfile
from typing import Any, NoReturn

sys.path.append(os.path.dirname(sys.argv[2]))

from mercurial import commands, dispatch, hg, hgweb, registrar  # noqa: E402
from mercurial import ui as uimod  # noqa: E402
from mercurial.hgweb import wsgicgi  # noqa: E402

IDLE_SECONDS = 300
# What commands import on first use. A name that this Mercurial lacks is passed over.
PRELOADED = """
    mercurial.archival mercurial.bundlerepo mercurial.httppeer mercurial.wireprotoserver
    mercurial.zstd mercurial.hgweb.hgweb_mod_inner encodings.idna encodings.ascii
    mercurial.hgweb.wsgiheaders encodings.latin_1 encodings.unicode_escape
"""


@registrar.command(commands.table)(b"repoyard-probe", [], b"SOURCE")  # type: ignore[untyped-decorator]
def probe(ui: Any, repo: Any, source: bytes) -> None:
    """print a source's heads, bookmarks and draft roots, asking it only once"""
    with hg.peer(ui, {}, source).commandexecutor() as executor:
        # Names come first, so that the heads cover every changeset that they point at.
        bookmarks = executor.callcommand(b"listkeys", {b"namespace": b"bookmarks"})
        phases = executor.callcommand(b"listkeys", {b"namespace": b"phases"})
        heads = executor.callcommand(b"heads", {})
    for head, is_known in zip(heads.result(), repo.known(heads.result()), strict=True):
        ui.write(b"%s %s\n" % (b"known" if is_known else b"missing", head.hex().encode()))
    for name, node in bookmarks.result().items():
        ui.write(b"bookmark %s %s\n" % (node, name))
    for key in phases.result():
        ui.write(b"phase %s\n" % key)


def confine_network() -> None:
    """Connects only to the addresses that the server checked, and follows no redirect."""
    addresses = os.environ.get("X_ADDRESSES", "").split()
    resolve = socket.getaddrinfo

    def checked_addresses(_host: object, *rest: Any, **named: Any) -> list[Any]:
        return [found for address in addresses for found in resolve(address, *rest, **named)]

    socket.getaddrinfo = checked_addresses  # type: ignore[assignment]
    urllib.request.HTTPRedirectHandler.redirect_request = lambda *_: None  # type: ignore[method-assign]


def send_credentials(authorization: str) -> None:
    """Mercurial's own way fails on a password that is empty or not ASCII."""
    end_headers = http.client.HTTPConnection.endheaders

    def with_credentials(connection: http.client.HTTPConnection, *rest: Any, **named: Any) -> None:
        connection.putheader("Authorization", authorization)
        end_headers(connection, *rest, **named)

    http.client.HTTPConnection.endheaders = with_credentials  # type: ignore[method-assign,assignment]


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


def execute(request: dict[str, Any]) -> int:
    def raw(text: str) -> bytes:
        return text.encode("latin-1")

    try:
        os.chdir(raw(request["directory"]))
    except OSError as error:
        print(f"cannot enter the repository: {error.strerror}", file=sys.stderr)
        return 1
    os.environb.update({raw(name): raw(value) for name, value in request["environment"]})
    confine_network()
    if authorization := os.environ.pop("X_AUTHORIZATION", None):
        send_credentials(authorization)
    ui = uimod.ui.load()
    for name, value in request["config"]:
        section, key = raw(name).split(b".", 1)
        ui.setconfig(section, key, raw(value), b"repoyard")
    arguments = [raw(argument) for argument in request["arguments"]]
    if arguments[0] == b"hgweb":
        wsgicgi.launch(hgweb.hgweb(os.getcwdb(), baseui=ui))
        return 0
    return int(dispatch.dispatch(dispatch.request(arguments, ui=ui)) or 0)


def become_command(descriptors: list[int]) -> NoReturn:
    try:
        *standard, lifeline, control = descriptors
        os.setsid()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # See process.rs: the kernel kills this group when the server closes the lifeline.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
        for number, descriptor in enumerate(standard):
            os.dup2(descriptor, number)
            os.close(descriptor)
        os.write(control, os.getpid().to_bytes(4, "big"))
        with open(control, "rb", closefd=False) as requests:
            status = execute(json.loads(requests.readline()))
        sys.stdout.flush()
        sys.stderr.flush()
        os.write(control, b"\1" if status else b"\0")
        # Freeing this process's memory takes a while; its reader need not wait for that.
        os.closerange(0, 3)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(0)


def reap(*_: object) -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve() -> None:
    for module in PRELOADED.split():
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    allow_any_zip_name()
    forbid_new_repositories()
    # Otherwise each child's collector would touch, and so copy, every page.
    gc.freeze()
    signal.signal(signal.SIGCHLD, reap)
    with socket.socket(fileno=os.dup(0)) as server, contextlib.suppress(TimeoutError):
        server.settimeout(IDLE_SECONDS)
        while descriptors := socket.recv_fds(server, 1, 5)[1]:
            if os.fork() == 0:
                server.close()
                become_command(descriptors)
            for descriptor in descriptors:
                os.close(descriptor)


serve()
