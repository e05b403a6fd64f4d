"""Pruning, verifying and purging."""

import os
import shutil

import pytest

from support.mirrors import mirror, pull
from support.services import until
from support.spy import Spy
from support.vcs import Work, run, verify


def maintain(admin, name="r", **args):
    job = admin.finish("maintain_repo", repoid=name, **args)
    assert job["state"] == "succeeded", job
    return job


@pytest.fixture
def can_fetch(folder):
    return lambda user, name, commit: Work.new("git", folder()).attempt("fetch", user.remote(name), commit)[0]


def push_and_take_back(admin, work, name="r"):
    secret = work.commit({"password.txt": "hunter2\n"})
    work("push", admin.remote(name), "main")
    work("reset", "--hard", "HEAD~")
    work("push", "--force", admin.remote(name), "main")
    return secret


def test_a_password_pushed_by_mistake_can_be_removed(api, either_yard, pushed, can_fetch, folder):
    work = pushed(api, "r", "git")
    secret = push_and_take_back(api, work)
    maintain(api)
    assert can_fetch(api, "r", secret), "it has its grace"
    maintain(api, prune_now=True, verify=True)
    assert not can_fetch(api, "r", secret)
    assert "not_found" in api.error("get_changeset", repoid="r", raw_id=secret)
    assert api.get(f"r/raw/{secret}/password.txt").status == 404
    assert "hunter2" not in run("git", "cat-file", "--batch-all-objects", "--batch", cwd=either_yard.root / "r")
    assert Work.clone("git", api.remote("r"), folder()).files() == work.files()
    assert "maintain_repo" in [entry["action"] for entry in api("get_audit_log", limit=2)]


def test_workers_prune_by_themselves_after_the_grace(yard, pushed, can_fetch):
    admin = yard.start(prune_after=1).admin
    secret = push_and_take_back(admin, pushed(admin, "r", "git"))
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    for name in ("r", "fork"):
        until(lambda name=name: not can_fetch(admin, name, secret), f"the commit is pruned from {name}")
        verify("git", yard.root / name)


def test_pruning_spares_forks_borrowers_and_kept_tips(admin, yard, git, can_fetch):
    git.work("checkout", "-b", "doomed")
    kept = git.work.commit()
    git.work("checkout", "main")
    mirror(admin, git)
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    run("git", "clone", "--bare", "--shared", yard.root / "r", yard.root / "borrower")
    admin("rescan_repos", wait=True)
    git.work("branch", "-D", "doomed")
    pull(admin)
    maintain(admin, prune_now=True)
    assert can_fetch(admin, "r", kept)

    assert "not_found" in admin.error("drop_kept_tip", repoid="r", raw_id="0" * 40)
    admin("drop_kept_tip", repoid="r", raw_id=kept[:7])
    assert admin("get_kept_tips", repoid="r") == []
    maintain(admin, prune_now=True)
    assert not can_fetch(admin, "r", kept)
    for name in ("fork", "borrower"):
        assert admin("get_repo_refs", repoid=name)["branches"]["doomed"] == kept
        verify("git", yard.root / name)


@pytest.mark.parametrize("brings_back", [False, True])
def test_a_push_during_upkeep_neither_waits_nor_loses_anything(yard, pushed, folder, brings_back):
    spy = Spy(yard)
    admin = yard.start().admin
    work = pushed(admin, "r", "git")
    secret = push_and_take_back(admin, work)
    spy.hold("commit-graph")
    job = admin("maintain_repo", repoid="r", prune_now=True, wait=False)["job_id"]
    spy.wait_until_held()
    if brings_back:
        work("reset", "--hard", secret)
    work.commit()
    work("push", admin.remote("r"), "main")
    spy.release("commit-graph")
    assert admin.ended(job)["state"] == "succeeded"
    verify("git", yard.root / "r")
    assert Work.clone("git", admin.remote("r"), folder()).files() == work.files()


def test_upkeep_of_an_admin_who_is_one_no_more_removes_nothing(yard, pushed, can_fetch):
    spy = Spy(yard)
    admin = yard.start().admin
    secret = push_and_take_back(admin, pushed(admin, "r", "git"))
    spy.hold("commit-graph")
    job = admin.add_user("former", admin=True)("maintain_repo", repoid="r", prune_now=True, wait=False)["job_id"]
    spy.wait_until_held()
    admin("update_user", userid="former", admin=False)
    spy.release("commit-graph")
    assert admin.ended(job)["state"] == "failed"
    assert can_fetch(admin, "r", secret)


def test_nothing_is_pruned_while_a_ref_is_broken(admin, yard, pushed):
    secret = push_and_take_back(admin, pushed(admin, "r", "git"))
    (yard.root / "r/refs/heads/torn").write_text(secret[:20])
    assert "`refs/heads/torn` is broken" in admin.finish("maintain_repo", repoid="r", prune_now=True)["error"]
    assert run("git", "cat-file", "-t", secret, cwd=yard.root / "r") == "commit"


def test_verifying_reports_damage(admin, yard, vcs, pushed):
    work = pushed(admin, "r", vcs, {"file.txt": "content\n"})
    admin("fork_repo", repoid="r", fork_name="sound", wait=True)
    blob = vcs == "git" and work("rev-parse", "HEAD:file.txt")
    (yard.root / "r" / (f"objects/{blob[:2]}/{blob[2:]}" if blob else ".hg/store/data/file.txt.i")).unlink()
    error = admin.finish("maintain_repo", repoid="r", verify=True)["error"]
    assert "damaged" in error and (blob or "file.txt") in error
    maintain(admin, "sound", verify=True)


def test_the_size_follows_pushes_and_pruning(api, pushed):
    work = pushed(api, "r", "git")
    small = api("get_repo", repoid="r")["size_on_disk"]
    work.commit({"large": os.urandom(1 << 20)})
    work("push", api.remote("r"), "main")
    assert 1 << 20 < api("get_repo", repoid="r")["size_on_disk"] - small < 1.1 * (1 << 20)
    work("push", "--force", api.remote("r"), "HEAD~:main")
    job = maintain(api, prune_now=True)
    assert job["result"]["size_before"] > 1 << 20 > job["result"]["size_after"]
    assert api("get_repo", repoid="r")["size_on_disk"] == job["result"]["size_after"]


def test_an_adopted_repository_has_its_size(admin, yard, vcs, pushed):
    pushed(admin, "r", vcs, {"large": os.urandom(1 << 20)})
    shutil.copytree(yard.root / "r", yard.root / "found")
    admin("rescan_repos", wait=True)
    assert 1 << 20 < until(lambda: admin("get_repo", repoid="found")["size_on_disk"], "it is measured") < 2 << 20


def test_purging_empties_one_repository_from_the_trash(api, either_yard, vcs, pushed):
    for name in ("doomed", "spared"):
        pushed(api, name, vcs)
    api("fork_repo", repoid="doomed", fork_name="fork", wait=True)
    assert "not_found" in api.error("purge_repo", repoid="doomed")
    api("delete_repo", repoid="doomed", forks="detach")
    api("delete_repo", repoid="spared")
    api("purge_repo", repoid="doomed")
    assert [repo["repo_name"] for repo in api("get_deleted_repos")] == ["spared"]
    assert len(list((either_yard.root / ".repoyard/trash").iterdir())) == 1
    either_yard.wait_until_clean()
    verify(vcs, either_yard.root / "fork")


def test_the_audit_log_is_pruned_only_if_told(either_yard):
    first = either_yard.start(job_retention=1)
    job = first.admin.finish("rescan_repos")["job_id"]
    first.admin.add_user("early")
    until(lambda: first.admin.reply("get_job", jobid=job)["error"], "other records have been pruned")
    assert "early" in str(first.admin("get_audit_log"))
    admin = either_yard.start(audit_retention=1).admin
    until(lambda: admin("get_audit_log") == [], "the entries are gone")


def test_a_large_mirror_gets_its_bitmap_and_commit_graph(admin, yard, git):
    files = {f"dir{number % 50}/file{number}": str(number) for number in range(5100)}
    git.work.commit(files)
    git.work("update-ref", "--stdin", stdin="".join(f"create refs/tags/v{n} HEAD\n" for n in range(500)).encode())
    mirror(admin, git)
    assert admin.ended(admin("get_jobs", method="repack")[0]["job_id"])["state"] == "succeeded"
    stored = yard.root / "r"
    assert "OK!" in run("git", "rev-list", "--test-bitmap", "main", cwd=stored)
    assert (stored / "objects/info/commit-graph").exists() and not list((stored / "refs/tags").iterdir())
    assert run("git", "show-ref", cwd=stored) == git.work("show-ref")
    verify("git", stored)
