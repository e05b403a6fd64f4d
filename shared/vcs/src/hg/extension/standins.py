"""What a repository with largefiles needs of a server.

Mercurial's own extension is not switched on, since it answers from a cache that all repositories share.
"""

from __future__ import annotations

import importlib
import os
import re
from typing import Any, Iterable

from mercurial import wireprototypes, wireprotov1server

HASH = re.compile(rb"[0-9a-f]{40}")
HELD, ABSENT = 0, 2
NEEDS_EXTENSION = b"\nThis repository has large files. Switch on the largefiles extension in your hgrc.\n"


def named_in(repo: Any, revisions: Iterable[int]) -> list[str]:
    """The hashes of the large files that these changesets add or change."""
    found: set[bytes] = set()
    for changeset in map(repo.__getitem__, revisions):
        paths = [path for path in changeset.files() if path.startswith(b".hglf/") and path in changeset]
        found.update(changeset[path].data().strip().lower() for path in paths)
    return sorted(text.decode() for text in found if HASH.fullmatch(text))


def names(ui: Any, repo: Any) -> None:
    """print the hashes of the large files in what a clone would get"""
    served = repo.filtered(b"served")
    ui.write("\n".join(named_in(served, served.changelog.revs())).encode())


def stored_at(repo: Any, name: bytes) -> bytes:
    return os.path.join(repo.sharedpath, b"largefiles", name)


def extend_client(ui: Any, peer: Any) -> None:
    """Takes only the client's half of that extension, without which such a server refuses to list its heads."""
    importlib.import_module("hgext.largefiles.proto").wirereposetup(ui, peer)
    # Over SSH, a client looks a command's arguments up in the server's table.
    for name, arguments in [(b"lheads", b""), (b"statlfile", b"sha"), (b"getlfile", b"sha"), (b"putlfile", b"sha")]:
        if name not in wireprotov1server.commands:
            wireprotov1server.wireprotocommand(name, arguments)(None)


def extend_protocol() -> None:
    """The server itself answers `getlfile` and `putlfile`."""
    commands = wireprotov1server.commands
    plain_heads, plain_capabilities = commands[b"heads"].func, commands[b"capabilities"].func

    def stat(repo: Any, _protocol: Any, name: bytes) -> Any:
        is_held = HASH.fullmatch(name) and os.path.isfile(stored_at(repo, name))
        return wireprototypes.bytesresponse(b"%d\n" % (HELD if is_held else ABSENT))

    def heads(repo: Any, protocol: Any) -> Any:
        # A client with the extension asks for `lheads`. Any other would check out hashes in place of files.
        if b"largefiles" in repo.requirements:
            return wireprototypes.ooberror(NEEDS_EXTENSION)
        return plain_heads(repo, protocol)

    def capabilities(repo: Any, protocol: Any) -> Any:
        return wireprototypes.bytesresponse(plain_capabilities(repo, protocol).data + b" largefiles=serve")

    wireprotov1server.wireprotocommand(b"statlfile", b"sha", permission=b"pull")(stat)
    wireprotov1server.wireprotocommand(b"lheads", b"", permission=b"pull")(plain_heads)
    commands[b"heads"].func, commands[b"capabilities"].func = heads, capabilities
