"""Reads a repository's hgrc with Mercurial's parser, and applies only those settings that cannot run code."""

from __future__ import annotations

import contextlib
import os
from typing import Any

from mercurial import config, extensions

# For each section, how the names start.
HARMLESS = {
    b"phases": (b"publish",),
    b"experimental": (b"evolution", b"stabilization", b"single-head-per-branch"),
    b"ui": (b"archivemeta",),
    b"eol": (b"native",),
}


def read(repo: Any) -> Any:
    files = [repo.vfs.join(b"hgrc"), repo.vfs.join(b"hgrc-not-shared")]
    if repo.shared() and b"share-safe" in repo.requirements:
        files.insert(0, os.path.join(repo.sharedpath, b"hgrc"))
    parsed = config.config()
    for file in files:
        with contextlib.suppress(FileNotFoundError):
            parsed.read(file)
    return parsed


def enables(parsed: Any, extension: bytes) -> bool:
    names = (extension, b"hgext." + extension, b"hgext3rd." + extension)
    return any(not parsed.get(b"extensions", name, b"!").startswith(b"!") for name in names)


def apply(repo: Any) -> None:
    parsed = read(repo)
    # It is not loaded, but this is the part of it that a server needs.
    if enables(parsed, b"evolve"):
        repo.ui.setconfig(b"experimental", b"evolution", b"all", b"repoyard")
    for section, starts in HARMLESS.items():
        for name, value in parsed.items(section):
            if name.startswith(starts):
                repo.ui.setconfig(section, name, value, b"repoyard")
    # This is Mercurial's own copy of it, whatever path the hgrc gives.
    if enables(parsed, b"eol") and os.environ.pop("X_CONVERTS_LINE_ENDS", ""):
        repo.ui.setconfig(b"extensions", b"eol", b"", b"repoyard")
        extensions.loadall(repo.ui, [b"eol"])
        extensions.find(b"eol").reposetup(repo.ui, repo)
