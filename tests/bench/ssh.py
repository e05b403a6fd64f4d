"""A fetch with nothing new, through Repoyard's lines for sshd and through a plain sshd, in turn."""

import contextlib
import functools
import statistics
from pathlib import Path

from bench.measure import RELEASE, milliseconds, row, seconds, table, verdict
from support.installation import Installation
from support.sshd import Laptop, Sshd, in_front_of
from support.vcs import Work

ROUNDS = 21


def run(folder: Path) -> None:
    table("A fetch with nothing new over SSH", "System", "Plain `sshd`", "Repoyard", "Added", "At most")
    laptop = Laptop(folder / "laptop")
    with (
        Installation(folder / "yard", RELEASE) as yard,
        contextlib.closing(in_front_of(yard)) as ours,
        contextlib.closing(Sshd(folder / "plain", "AcceptEnv GIT_PROTOCOL")) as plain,
    ):
        admin = yard.start().admin
        admin("add_ssh_key", key=laptop.public_key)
        plain.authorized_keys.write_text(laptop.public_key)
        for vcs, name, fetch in [("git", "Git", "fetch"), ("hg", "Mercurial", "pull")]:
            admin("create_repo", repo_name=vcs, repo_type=vcs, private=True)
            work = Work.new(vcs, folder / vcs)
            work.commit()
            urls = [f"{plain.origin}/{yard.root}/{vcs}", f"{ours.origin}/{vcs}"]
            assert laptop.push(work, urls[1])[0]
            sides = [functools.partial(laptop.run, vcs, fetch, url, cwd=work.path) for url in urls]
            rounds = [[seconds(side) for side in sides] for _ in range(ROUNDS)]
            bare, served = map(statistics.median, zip(*rounds, strict=True))
            added = f"{(served - bare) * 1000:.0f} ms"
            row(name, milliseconds(bare), milliseconds(served), added, verdict("50 ms", served - bare <= 0.05))
