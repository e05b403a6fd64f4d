"""Equal clones share one answer, which is never stale and never a way around a check."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from support.services import until
from support.spy import Spy
from support.vcs import Work, attempt, run


def cached_bytes(server):
    total = 0
    for descriptor in Path(f"/proc/{server.pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            total += descriptor.stat().st_size if os.readlink(descriptor).endswith("(deleted)") else 0
    return total


def test_equal_clones_share_one_answer(yard, vcs, pushed, folder):
    server = yard.start()
    work = pushed(server.admin, "r", vcs, {"large": os.urandom(1 << 20)})
    with ThreadPoolExecutor(4) as pool:
        clones = list(pool.map(partial(Work.clone, vcs, server.admin.remote("r")), [folder() for _ in range(4)]))
    assert all(clone.files() == work.files() for clone in clones)
    assert 1 << 20 < cached_bytes(server) < 2 << 20


@pytest.mark.parametrize("size, is_reused", [("2G", True), (0, False)])
def test_a_repeated_clone_runs_git_only_without_the_cache(yard, pushed, folder, size, is_reused):
    spy = Spy(yard)
    admin = yard.start(clone_cache_size=size).admin
    pushed(admin, "r", "git")
    Work.clone("git", admin.remote("r"), folder())
    before = spy.count("upload-pack")
    Work.clone("git", admin.remote("r"), folder())
    assert before > 0 and (spy.count("upload-pack") == before) == is_reused


def test_a_clone_has_every_change_however_it_was_made(admin, yard, vcs, pushed, folder):
    work = pushed(admin, "r", vcs)
    for way in (admin.remote("r"), yard.root / "r"):
        Work.clone(vcs, admin.remote("r"), folder())
        work.commit()
        assert work.push(way)[0]
        assert Work.clone(vcs, admin.remote("r"), folder()).head() == work.head()
    run(vcs, *(["tag", "mark", "main"] if vcs == "git" else ["bookmark", "-r", "tip", "mark"]), cwd=yard.root / "r")
    assert "mark" in Work.clone(vcs, admin.remote("r"), folder())("tag" if vcs == "git" else "bookmarks")

    admin("delete_repo", repoid="r")
    other = pushed(admin, "r", vcs)
    assert Work.clone(vcs, admin.remote("r"), folder()).head() == other.head()


def test_permissions_and_locks_come_first(admin, vcs, pushed, folder):
    pushed(admin, "r", vcs, private=True)
    reader = admin.add_user("reader")
    admin.grant("r", "reader", "read")
    Work.clone(vcs, reader.remote("r"), folder())
    admin("update_repo", repoid="r", enable_locking=True)
    admin("lock", repoid="r", locked=True)
    succeeded, output = attempt(vcs, "clone", reader.remote("r"), folder())
    assert not succeeded and "locked" in output
    admin("lock", repoid="r", locked=False)
    admin.grant("r", "reader", "none")
    assert not attempt(vcs, "clone", reader.remote("r"), folder())[0]


def test_the_cache_keeps_to_its_size_and_lets_go_of_old_refs(yard, pushed, folder):
    server = yard.start(clone_cache_size="3M")
    admin = server.admin
    works = {name: pushed(admin, name, "git", {"large": os.urandom(1 << 20)}) for name in "abcd"}
    for name, work in works.items():
        assert Work.clone("git", admin.remote(name), folder()).files() == work.files()
        assert 1 << 20 < cached_bytes(server) <= 3 << 20
    for name, work in works.items():
        work.commit()
        work.push(admin.remote(name))
    until(lambda: cached_bytes(server) == 0, "the answers for the old refs are gone")


def test_a_plain_mercurial_clone_is_a_stream_unless_something_is_hidden(admin, yard, pushed, folder):
    work = pushed(admin, "r", "hg")
    assert "streaming all changes" in run("hg", "clone", admin.remote("r"), folder())
    secret = work.commit()
    run("hg", "pull", work.path, cwd=yard.root / "r")
    run("hg", "phase", "--secret", "--force", secret, cwd=yard.root / "r")
    assert secret not in Work.clone("hg", admin.remote("r"), folder())("log", "--hidden", "-T", "{node}")
