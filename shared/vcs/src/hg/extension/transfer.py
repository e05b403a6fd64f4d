"""A pull in two halves: fetching into a folder, which needs no lock, and storing what lies there."""

from __future__ import annotations

import importlib
import json
import os
from pathlib import Path
from typing import Any

from mercurial import bundlerepo, commands, exchange, hg, obsolete, phases, util

from . import guards, standins

BUNDLE, LISTING = b"/incoming.hg", b"/listing.json"
NULL = bytes(20)
# Mercurial 7.2 moved it, and keeps the old name only for a while.
try:
    open_peer = importlib.import_module("mercurial.repo.factory").peer
except (ImportError, AttributeError):
    open_peer = hg.peer


def check() -> None:
    needed = [
        exchange.pull,
        open_peer,
        bundlerepo.getremotechanges,
        phases.advanceboundary,
        obsolete.obsstore.mergemarkers,
        unbundle(),
    ]
    assert all(map(callable, needed))


def unbundle() -> Any:
    return commands.table[b"unbundle"][0]


def exchanges_markers(repo: Any) -> bool:
    return bool(obsolete.isenabled(repo, obsolete.exchangeopt))


def confine(repo: Any) -> None:
    """Secrets come in the environment, since other users can see a command line."""
    guards.leave_redirects_to_the_server(os.environb[b"X_TRACE"])
    if b"X_PROXY" in os.environb:
        repo.baseui.setconfig(b"http_proxy", b"host", os.environb.pop(b"X_PROXY"), b"repoyard")
        repo.baseui.setconfig(b"http_proxy", b"always", True, b"repoyard")
    else:
        guards.connect_only_to(os.environ.get("X_ADDRESSES", "").split())
    if "X_AUTHORIZATION" in os.environ:
        # Mercurial's own way fails on a password that is empty or not ASCII.
        guards.send_header("Authorization", os.environ.pop("X_AUTHORIZATION"))


def connect(ui: Any, repo: Any, address: bytes) -> Any:
    confine(repo)
    # The command's report gets standard output to itself. What `ssh` says comes as messages.
    for each in (ui, repo.ui, repo.baseui):
        each.setconfig(b"ui", b"message-output", b"stderr", b"repoyard")
    return open_for(ui, repo, address)


def open_for(ui: Any, repo: Any, address: bytes) -> Any:
    peer = open_peer(repo, {}, address)
    if not peer.local() and peer.capable(b"largefiles"):
        standins.extend_client(ui, peer)
    return peer


def fetch(ui: Any, repo: Any, folder: bytes, source: bytes, directly: bool) -> None:
    """list what a source has, and bundle what the repository lacks of it"""
    peer = connect(ui, repo, source)
    with peer.commandexecutor() as executor:
        # Names come first, so that the heads cover every changeset that they point at.
        spaces = (b"bookmarks", b"phases", b"namespaces")
        asked = [executor.callcommand(b"listkeys", {b"namespace": space}) for space in spaces]
        heads = executor.callcommand(b"heads", {})
    bookmarks, roots, namespaces = (answer.result() for answer in asked)
    heads = [head for head in heads.result() if head != NULL]
    markers = peer.listkeys(b"obsolete") if b"obsolete" in namespaces else {}
    has_changesets = not all(map(repo.unfiltered().changelog.hasnode, heads))
    if has_changesets:
        # In Git's words, which the server reads as progress.
        ui.write_err(b"Receiving objects: started\n")
    large_files = []
    if has_changesets and directly:
        # Either would fetch from elsewhere, or take over the source's format.
        repo.ui.setconfig(b"ui", b"clonebundles", False, b"repoyard")
        exchange.pull(repo, peer, heads=heads, streamclonerequested=False)
    elif has_changesets:
        bundled, new, close = bundlerepo.getremotechanges(ui, repo.unfiltered(), peer, heads, folder + BUNDLE)
        bundled = (bundled.local() or bundled).unfiltered()
        large_files = standins.named_in(bundled, map(bundled.changelog.rev, new))
        close()

    listing = {
        "heads": [head.hex() for head in heads],
        "bookmarks": {name.decode("latin-1"): node.decode() for name, node in bookmarks.items()},
        "draft_roots": [root.decode() for root in roots if root != b"publishing"],
        # A server too old to know of phases lists nothing.
        "publishes": b"publishing" in roots or b"phases" not in namespaces,
        "exchanges_markers": b"obsolete" in namespaces,
        "has_changesets": has_changesets,
        "large_files": large_files,
    }
    dumps = [markers[key].decode() for key in sorted(markers, reverse=True) if key.startswith(b"dump")]
    Path(os.fsdecode(folder + LISTING)).write_text(json.dumps({**listing, "markers": dumps}))
    ui.write(json.dumps(listing).encode())


def absorb(ui: Any, repo: Any, folder: bytes) -> None:
    """store the changesets, phases and obsolescence markers that were fetched"""
    listing = json.loads(Path(os.fsdecode(folder + LISTING)).read_text())
    whole = repo.unfiltered()
    with repo.wlock(), repo.lock(), repo.transaction(b"pull") as transaction:
        if os.path.exists(folder + BUNDLE):
            unbundle()(ui, repo, folder + BUNDLE, update=False)
        # This also fails, and undoes everything, if a head that the source listed has not come.
        heads = [whole[bytes.fromhex(head)].rev() for head in listing["heads"]]
        roots = [bytes.fromhex(root) for root in listing["draft_roots"] if not listing["publishes"]]
        known_roots = list(filter(whole.changelog.hasnode, roots))
        public = whole.set(b"heads((not public() and ::%ld) - %ln::)", heads, known_roots)
        phases.advanceboundary(whole, transaction, phases.public, [changeset.node() for changeset in public])
        shared = whole.set(b"secret() and %ld", heads)
        phases.advanceboundary(whole, transaction, phases.draft, [changeset.node() for changeset in shared])
        for dump in listing["markers"] if exchanges_markers(repo) else []:
            whole.obsstore.mergemarkers(transaction, util.b85decode(dump.encode()))
        repo.invalidatevolatilesets()
