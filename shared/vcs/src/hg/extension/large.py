"""Moves largefiles from and to another server. Their hashes come on standard input."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any, Iterator

from mercurial import error, httpconnection

from . import standins, transfer

ASKED_AT_ONCE = 100


def lacking_at(peer: Any, names: list[bytes]) -> set[bytes]:
    if not peer.capable(b"largefiles"):
        return set(names)
    answers = {}
    for start in range(0, len(names), ASKED_AT_ONCE):
        with peer.commandexecutor() as executor:
            for name in names[start : start + ASKED_AT_ONCE]:
                answers[name] = executor.callcommand(b"statlfile", {b"sha": name})
    return {name for name, answer in answers.items() if answer.result() != standins.HELD}


def with_progress(ui: Any, step: bytes, names: list[bytes]) -> Iterator[bytes]:
    for done, name in enumerate(names):
        # In Git's form, which the server reads.
        ui.write_err(b"%s large files: %d%%\n" % (step, 100 * done // len(names)))
        yield name


def download(peer: Any, name: bytes) -> str | None:
    """Returns what is wrong with the file, if anything."""
    path, limit = os.path.join(os.environb[b"X_INTAKE"], name), int(os.environ["X_LIMIT"])
    stream = peer._callstream(b"getlfile", sha=name)
    announced = stream.readline().strip()
    if not announced.isdigit():
        raise error.Abort(b"the upstream did not send the large file %s" % name)
    left, digest = int(announced), hashlib.sha1()
    if left > limit:
        return "too_large"
    with open(path + b".part", "wb") as file:
        while left:
            piece = stream.read(min(left, 1 << 18))
            if not piece:
                raise error.Abort(b"the large file %s broke off" % name)
            left -= file.write(piece)
            digest.update(piece)
        file.flush()
        os.fsync(file.fileno())
    if peer.url().startswith(b"http"):
        # The connection can be used again only once its answer's end has been seen.
        stream.read(1)
    if digest.hexdigest().encode() != name:
        return "damaged"
    os.rename(path + b".part", path)
    return None


def fetch(ui: Any, repo: Any, _folder: bytes, source: bytes) -> None:
    """bring large files into the intake, and print why any did not come"""
    names = ui.fin.read().split()
    peer = transfer.connect(ui, repo, source)
    absent = lacking_at(peer, names)
    troubles = {name.decode(): "absent" for name in absent}
    for name in with_progress(ui, b"Receiving", [name for name in names if name not in absent]):
        trouble = download(peer, name)
        if trouble:
            troubles[name.decode()] = trouble
            # The rest of that file may still be on its way.
            peer = transfer.open_for(ui, repo, source)
    ui.write(json.dumps(troubles).encode())


def send(ui: Any, repo: Any, _folder: bytes, target: bytes) -> None:
    """upload the large files that the target lacks, and print why if it does not take them"""
    names = ui.fin.read().split()
    peer = transfer.connect(ui, repo, target)
    if not peer.capable(b"largefiles"):
        ui.write(b"it does not serve largefiles")
        return
    for name in with_progress(ui, b"Sending", sorted(lacking_at(peer, names))):
        with httpconnection.httpsendfile(ui, standins.stored_at(repo, name), "rb") as file:
            if peer.putlfile(name, file):
                ui.write(b"it refused %s" % name)
                return
