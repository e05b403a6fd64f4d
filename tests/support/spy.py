"""Shows which `git` commands a server runs, and holds one up on request."""

import shutil
from pathlib import Path

from support.installation import Installation
from support.services import until

SCRIPT = """#!/bin/sh
echo "$*" >> {folder}/log
for word in "$@"; do
    while [ -f "{folder}/hold-$word" ]; do touch {folder}/held; sleep 0.02; done
done
exec {program} "$@"
"""


class Spy:
    """Stands before the real program for every process of the installation that starts later."""

    def __init__(self, yard: Installation) -> None:
        self.folder: Path = yard.folder / "spy"
        self.folder.mkdir()
        (self.folder / "log").touch()
        (self.folder / "git").write_text(SCRIPT.format(folder=self.folder, program=shutil.which("git")))
        (self.folder / "git").chmod(0o755)
        yard.search_path = f"{self.folder}:{yard.search_path}"

    def count(self, word: str) -> int:
        return (self.folder / "log").read_text().split().count(word)

    def hold(self, word: str) -> None:
        (self.folder / f"hold-{word}").touch()

    def wait_until_held(self) -> None:
        until((self.folder / "held").exists, "the command is held up")

    def release(self, word: str) -> None:
        (self.folder / f"hold-{word}").unlink()
