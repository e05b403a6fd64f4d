"""Repositories that use another's data, and those that cannot be served at all."""

import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.installation import PROJECT
from support.services import until
from support.vcs import Work, run, verify


def borrow(vcs, lender, path, is_relative=False):
    path.parent.mkdir(exist_ok=True)
    if vcs == "hg":
        run("hg", "--config", "extensions.share=", "share", "-U", *["--relative"] * is_relative, lender, path)
    else:
        run("git", "clone", "--bare", "--shared", lender, path)
        if is_relative:
            (path / "objects/info/alternates").write_text(os.path.relpath(lender / "objects", path / "objects"))


MOVES = {
    "rename the lender": ("update_repo", {"repoid": "g/base", "name": "other"}),
    "delete the lender": ("delete_repo", {"repoid": "g/base"}),
    "rename its group": ("update_repo_group", {"repogroupid": "g", "group_name": "other"}),
    "move the borrower": ("update_repo", {"repoid": "h/child", "group": "/"}),
}


@pytest.mark.parametrize("move", MOVES)
def test_a_borrower_outlasts_every_move(admin, yard, vcs, pushed, folder, move):
    work = pushed(admin, "g/base", vcs)
    for name in ("h/child", "h/trashed"):
        borrow(vcs, yard.root / "g/base", yard.root / name, is_relative=move == "move the borrower")
    assert admin("rescan_repos", wait=True)["added"] == ["h/child", "h/trashed"]
    child = admin("get_repo", repoid="h/child")["repo_id"]
    admin("fork_repo", repoid=child, fork_name="fork", wait=True)
    admin("delete_repo", repoid="h/trashed")

    admin(MOVES[move][0], **MOVES[move][1])
    admin("restore_repo", repoid="h/trashed")
    for name in (admin("get_repo", repoid=child)["repo_name"], "fork", "h/trashed"):
        assert Work.clone(vcs, admin.remote(name), folder()).files() == work.files()
        verify(vcs, yard.root / name)


def test_a_borrower_that_the_first_release_adopted_is_found_without_a_rescan(yard, vcs, pushed, folder):
    first = yard.start()
    work = pushed(first.admin, "base", vcs)
    borrow(vcs, yard.root / "base", yard.root / "child")
    first.admin("rescan_repos", wait=True)
    first.stop()
    with sqlite3.connect(yard.folder / "data/repoyard.db", isolation_level=None) as database:
        database.executescript("DROP INDEX repos_may_borrow; ALTER TABLE repos DROP may_borrow")
        database.executescript((PROJECT / "migrations/sqlite/0005_borrowers.sql").read_text())
    admin = yard.start().admin
    admin("delete_repo", repoid="base")
    assert Work.clone(vcs, admin.remote("child"), folder()).files() == work.files()


def test_pushes_to_a_shared_store_take_turns_and_show_in_both(admin, yard, pushed, folder):
    big = pushed(admin, "base", "hg")
    borrow("hg", yard.root / "base", yard.root / "twin")
    admin("rescan_repos", wait=True)
    admin("get_repo_refs", repoid="twin")
    small = Work.clone("hg", big.path, folder())
    small("branch", "other")
    small.commit()
    big.commit({f"f{number}": str(number) for number in range(3000)})
    # The small push is held back until the big one is being stored.
    hold = (
        f"hooks.preoutgoing=timeout 60 sh -c 'until [ -e {yard.root}/base/.hg/store/data/f1.i ]; do sleep 0.01; done'"
    )
    with ThreadPoolExecutor() as pool:
        second = pool.submit(small, "push", "-f", "--config", hold, admin.remote("base"))
        big("push", "-f", admin.remote("twin"))
        second.result()
    verify("hg", yard.root / "base")
    for name in ("base", "twin"):
        assert admin("get_repo_refs", repoid=name)["branches"] == {"default": big.head(), "other": small.head()}
    until(lambda: admin.tip("twin") == small.head(), "the twin's last changeset follows")


def test_repacking_a_borrower_happens_once(admin, yard, pushed):
    work = pushed(admin, "base", "git", {"big": os.urandom(300_000)})
    borrow("git", yard.root / "base", yard.root / "r")
    for _ in range(31):
        work.commit()
        work("push", "--receive-pack=git -c receive.unpackLimit=1 receive-pack", yard.root / "r", "main")
    admin("rescan_repos", wait=True)
    for _ in range(3):
        work.commit()
        assert work.push(admin.remote("r"))[0]
        [job] = admin("get_jobs", method="repack")
        assert admin.ended(job["job_id"])["state"] == "succeeded"
    shutil.rmtree(yard.root / "base")
    verify("git", yard.root / "r")
    assert len(list((yard.root / "r/objects/pack").glob("*.pack"))) == 1


def append(file, text):
    with open(file, "a") as opened:
        opened.write(text)


SPOILERS = {
    "is missing": ("git", lambda path: (path / "objects/info/alternates").write_text("/no/such/objects\n")),
    "partial clone": ("git", lambda path: append(path / "config", '[remote "origin"]\npromisor = true\n')),
    "future": ("git", lambda path: append(path / "config", "repositoryformatversion = 1\n[extensions]\nfuture = 1\n")),
    "exp-future": ("hg", lambda path: append(path / ".hg/requires", "exp-future\n")),
    "lfs": ("hg", lambda path: append(path / ".hg/requires", "lfs\n")),
    "hgrc": ("hg", lambda path: append(path / ".hg/hgrc", "not a setting\n")),
}


@pytest.mark.parametrize("reason", SPOILERS)
def test_a_repository_that_cannot_be_served_is_reported(admin, yard, pushed, reason):
    vcs, spoil = SPOILERS[reason]
    pushed(admin, "known", vcs, enable_downloads=True)
    spoil(yard.root / "known")
    shutil.copytree(yard.root / "known", yard.root / "new")
    scan = admin("rescan_repos", wait=True)
    assert scan["added"] == [] and [(one["path"], reason in one["reason"]) for one in scan["skipped"]] == [
        ("known", True),
        ("new", True),
    ]
    doctor = yard.command("doctor")
    assert doctor.returncode == 1 and reason in doctor.stdout
    clone = "info/refs?service=git-upload-pack" if vcs == "git" else "?cmd=heads"
    for path in [clone, "", "feed/atom", "raw/tip/counter.txt", "changeset/tip", "archive/tip.zip"]:
        response = admin.get(f"known/{path}")
        assert response.status == 200 or (response.status == 409 and reason in response.text), (path, response.text)
    admin("delete_repo", repoid="known")
