"""Repoyard's extension, which every `hg` that it starts loads. See extension.rs.

It has to work from Mercurial 6.0 and Python 3.7 on, so it leans on as little of Mercurial's inside as it can.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote_from_bytes

from mercurial import commands, extensions, hgweb, localrepo, match, patch, registrar, util
from mercurial.hgweb import wsgicgi

from . import forking, guards, hgrc, large, pushing, standins, transfer

cmdtable: dict[bytes, Any] = {}
command: Any = registrar.command(cmdtable)


def support_largefiles(ui: Any, requirements: set[bytes]) -> None:
    """Mercurial calls this only if it stands in the extension's top module."""
    requirements.add(b"largefiles")


def uisetup(ui: Any) -> None:
    guards.allow_any_zip_name()
    guards.forbid_new_repositories()
    localrepo.featuresetupfuncs.add(support_largefiles)
    for name in (b"log", b"archive"):
        entry = extensions.wrapcommand(commands.table, name, as_served)
        entry[1].append((b"", b"served", False, b"see only what a clone would get"))


def reposetup(ui: Any, repo: Any) -> None:
    if repo.local():
        hgrc.apply(repo)
        if "X_REHEARSAL" in os.environ:
            pushing.rehearse(repo, Path(os.environ["X_REHEARSAL"]))


def as_served(original: Any, ui: Any, repo: Any, *operands: bytes, **options: Any) -> Any:
    """Needs a flag, so that the command fails rather than show secrets if this extension did not load."""
    return original(ui, repo.filtered(b"served") if options.pop("served") else repo, *operands, **options)


def check(ui: Any) -> None:
    """fail unless this Mercurial has what the other commands need"""
    assert callable(hgweb.hgweb) and callable(wsgicgi.launch) and callable(patch.diffallopts)
    transfer.check()
    pushing.check()
    ui.write(b"%s\n" % util.version())


def serve(ui: Any) -> None:
    """answer one CGI request for the repository in the working folder"""
    standins.extend_protocol()
    wsgicgi.launch(hgweb.hgweb(os.getcwdb(), baseui=ui))


def settings(ui: Any, repo: Any) -> None:
    """print what the repository's hgrc says of it"""
    parsed = hgrc.read(repo)
    hooks = [
        name.decode("latin-1") for name, run in parsed.items(b"hooks") if run and not name.startswith(b"priority.")
    ]
    description = parsed.get(b"web", b"description", b"").decode("latin-1")
    found = {"publishes": repo.publishing(), "exchanges_markers": transfer.exchanges_markers(repo)}
    ui.write(json.dumps({**found, "description": description, "hooks": hooks}).encode())


def names(ui: Any, repo: Any) -> None:
    """print the branches, tags and bookmarks that a clone would get"""
    served = repo.filtered(b"served")
    for kind in (b"branches", b"tags", b"bookmarks"):
        space = served.names[kind]
        for name in list(served.branchmap() if kind == b"branches" else space.listnames(served)):
            for node in filter(served.changelog.hasnode, space.nodes(served, name)):
                word = b"closed" if kind == b"branches" and served[node].closesbranch() else kind
                ui.write(b"%s %s %s\n" % (word, node.hex().encode(), quote_from_bytes(name).encode()))


def diff(ui: Any, repo: Any, node: bytes, base: bytes, only: bytes, **options: Any) -> None:
    """print a diff, by default against the first parent; `hg diff` would try to check subrepositories out"""
    changeset = repo[bytes.fromhex(node.decode())]
    start = bytes.fromhex(base.decode()) or changeset.p1().node()
    style = patch.diffallopts(ui, {b"git": True, **{name.encode(): value for name, value in options.items()}})
    for chunk in patch.diff(repo, start, changeset.node(), match.match(repo.root, b"", [only]), opts=style):
        ui.write(chunk)


SEND_OPTIONS = [(b"", b"overwrite", False, b"replace other work"), (b"", b"delete", False, b"delete other bookmarks")]
DIFF_OPTIONS = [
    (b"", b"base", b"", b"the changeset to start from"),
    (b"", b"only", b"path:.", b"the files to show"),
    (b"", b"unified", b"3", b"lines of context"),
    (b"", b"ignore-all-space", False, b"ignore white space"),
    (b"", b"binary", True, b"include binary files' content"),
]

command(b"repoyard-helper", [], norepo=True)(forking.serve)
command(b"repoyard-check", [], norepo=True)(check)
command(b"repoyard-serve", [], norepo=True)(serve)
command(b"repoyard-settings", [])(settings)
command(b"repoyard-names", [])(names)
command(b"repoyard-diff", DIFF_OPTIONS, b"NODE")(diff)
command(b"repoyard-fetch", [(b"", b"directly", False, b"store the changesets at once")], b"FOLDER SOURCE")(
    transfer.fetch
)
command(b"repoyard-send", SEND_OPTIONS, b"FOLDER TARGET")(pushing.send)
command(b"repoyard-absorb", [], b"FOLDER")(transfer.absorb)
command(b"repoyard-large-names", [])(standins.names)
command(b"repoyard-large-fetch", [], b"FOLDER SOURCE")(large.fetch)
command(b"repoyard-large-send", [], b"FOLDER TARGET")(large.send)
