"""Forks one command per request from a Mercurial that is already loaded. See helper.rs."""

from __future__ import annotations

import contextlib
import fcntl
import gc
import importlib
import json
import os
import signal
import socket
import struct
import sys
import traceback
from typing import Any, NoReturn

from mercurial import dispatch

IDLE_SECONDS = 300
DESCRIPTORS = struct.Struct("5i")
# What commands import on first use. A name that this Mercurial lacks is passed over.
PRELOADED = """
    mercurial.archival mercurial.httppeer mercurial.wireprotoserver mercurial.zstd mercurial.hgweb.hgweb_mod_inner
    mercurial.hgweb.wsgiheaders encodings.idna encodings.ascii encodings.latin_1 encodings.unicode_escape
    hgext.largefiles.proto
"""


def execute(request: dict[str, Any]) -> int:
    def raw(text: str) -> bytes:
        return text.encode("latin-1")

    try:
        os.chdir(raw(request["directory"]))
    except OSError as error:
        print(f"cannot enter the repository: {error.strerror}", file=sys.stderr)
        return 1
    os.environb.update({raw(name): raw(value) for name, value in request["environment"]})
    # Mercurial 7.2 moved this class.
    home = dispatch if hasattr(dispatch, "request") else importlib.import_module("mercurial.main_script")
    return int(dispatch.dispatch(home.request([raw(argument) for argument in request["arguments"]])) or 0)


def become_command(descriptors: tuple[int, ...]) -> NoReturn:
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


def serve(ui: Any) -> None:
    """fork a command for each message on standard input"""
    for module in PRELOADED.split():
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    # Otherwise each child's collector would touch, and so copy, every page.
    gc.freeze()
    signal.signal(signal.SIGCHLD, reap)
    with socket.socket(fileno=os.dup(0)) as server, contextlib.suppress(socket.timeout):
        server.settimeout(IDLE_SECONDS)
        while True:
            attached = server.recvmsg(1, socket.CMSG_LEN(DESCRIPTORS.size))[1]
            if not attached:
                return
            descriptors = DESCRIPTORS.unpack(attached[0][2])
            if os.fork() == 0:
                server.close()
                become_command(descriptors)
            for descriptor in descriptors:
                os.close(descriptor)
