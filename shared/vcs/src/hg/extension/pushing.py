"""Finds out what an arriving push would do, and pushes elsewhere without changing anything here."""

from __future__ import annotations

import errno
import json
import os
from pathlib import Path
from typing import Any

from mercurial import bookmarks, discovery, error, exchange, tags

from . import guards, transfer


def check() -> None:
    assert all(
        map(callable, [exchange.push, discovery.findcommonincoming, bookmarks.listbookmarks, tags.findglobaltags])
    )


class Names:
    def __init__(self, repo: Any) -> None:
        served = repo.filtered(b"served")
        branches = served.branchmap()
        self.heads = {name: set(branches.branchheads(name, closed=True)) for name in branches}
        self.open_heads = {name: len(branches.branchheads(name)) for name in branches}
        self.bookmarks = dict(bookmarks.listbinbookmarks(served))
        found = tags.findglobaltags(served.ui, served)
        self.tags = {name: node for name, (node, _) in found.items() if node != transfer.NULL}


def differing(before: dict[bytes, Any], after: dict[bytes, Any]) -> list[bytes]:
    return sorted(name for name in {*before, *after} if before.get(name) != after.get(name))


def changes(repo: Any, before: Names, after: Names) -> list[tuple[bytes, bool, str]]:
    """Each name, whether it is a tag's, and its step."""
    whole, found = repo.unfiltered(), []
    for name in differing(before.heads, after.heads):
        had, has = before.open_heads.get(name, 0), after.open_heads.get(name, 0)
        is_rewritten = any(whole[head].obsolete() for head in before.heads.get(name, ()))
        step = "force" if is_rewritten or has > max(had, 1) else "delete" if had and not has else "advance"
        found.append((name, False, step))
    for name in differing(before.bookmarks, after.bookmarks):
        old, new = before.bookmarks.get(name), after.bookmarks.get(name)
        keeps_history = not old or (new and whole.changelog.isancestor(old, new))
        found.append((name, False, "advance" if keeps_history else "force" if new else "delete"))
    for name in differing(before.tags, after.tags):
        found.append(
            (name, True, "advance" if name not in before.tags else "force" if name in after.tags else "delete")
        )
    return found


def rehearse(repo: Any, report: Path) -> None:
    """Makes every transaction write its changes to `report`, and then fail."""
    before = []

    def opened(repo: Any, **_: Any) -> None:
        report.write_text("")
        before.append(Names(repo))

    def closing(repo: Any, **_: Any) -> bool:
        found = changes(repo, before[0], Names(repo))
        listed = [{"name": name.decode("latin-1"), "is_tag": is_tag, "step": step} for name, is_tag, step in found]
        report.write_text(json.dumps(listed))
        return True

    repo.ui.setconfig(b"hooks", b"pretxnopen.repoyard", opened, b"repoyard")
    repo.ui.setconfig(b"hooks", b"pretxnclose.repoyard", closing, b"repoyard")


def cannot_lock(*_: Any, **__: Any) -> None:
    """A push that gets no lock leaves the phases of its own repository alone."""
    raise error.LockUnavailable(errno.EROFS, "it is only read", b"", b"the repository")


def send(ui: Any, repo: Any, _folder: bytes, target: bytes, overwrite: bool, delete: bool) -> None:
    """push all that a clone would get, and print what the target did not take"""
    served = repo.filtered(b"served")
    heads = [head for head in served.heads() if head != transfer.NULL]
    if not heads:
        return
    # On the class, where the repository's views find their methods too.
    its_class = type(repo.unfiltered())
    its_class.lock = its_class.wlock = cannot_lock
    guards.send_header(*os.environ["X_HEADER"].split(": ", 1))
    peer = transfer.connect(ui, repo, target)
    # This fails for an unrelated repository, which forcing would not.
    _, has_more, their_heads = discovery.findcommonincoming(repo, peer)
    has_own_work = has_more and list(their_heads) != [transfer.NULL]
    ours, theirs = bookmarks.listbookmarks(served), peer.listkeys(b"bookmarks")
    named = [name for name in ours if overwrite or name not in theirs]
    named += [name for name in theirs if delete and name not in ours]
    try:
        # Our own second heads are no reason to stop.
        pushed = exchange.push(repo, peer, overwrite or not has_own_work, heads, newbranch=True, bookmarks=named)
    except error.OutOfBandError as refusal:
        ui.write(bytes(refusal.message).strip())
        return
    except error.Abort as refusal:
        if not bytes(refusal.message).startswith(b"push creates"):
            raise
        ui.write(b"it has other work on the same branch, and `overwrite` is off")
        return
    if pushed.cgresult == 0 and pushed.outgoing.missing:
        raise error.Abort(b"the target did not store the changesets")
    theirs = peer.listkeys(b"bookmarks")
    apart = [name for name in ours if theirs.get(name) != ours[name]]
    if apart:
        ui.write(b"the bookmark `%s` points elsewhere there" % apart[0])
