"""Branch rules."""

import pytest

from support.mirrors import mirror, pull, refs
from support.vcs import run, snapshot, verify


@pytest.fixture
def refused(admin, yard):
    """Pushes, and checks that the client shows the rule and that nothing has changed."""

    def push(work, user, *arguments, saying):
        def state():
            stored = snapshot(yard.root / "r/objects") if work.vcs == "git" else None
            return refs(admin), admin("get_changesets", repoid="r"), stored

        before = state()
        succeeded, output = work.attempt("push", user.remote("r"), *arguments)
        assert not succeeded and saying in output and "the branch rule" in output, output
        assert state() == before and admin("get_audit_log", limit=1)[0]["action"] == "push_refused"
        verify(work.vcs, yard.root / "r")

    return push


def test_git_branches_can_only_advance(admin, yard, pushed, refused):
    work = pushed(admin, "r", "git")
    url = admin.remote("r")
    for pattern in (" refs/heads/main ", "release/*"):
        admin("set_branch_rule", repoid="r", pattern=pattern)
    work.commit()
    work("push", "-o", "note", url, "main", "main:release/1/x", "main:topic")
    work("commit", "--amend", "-m", "Rewritten")
    refused(work, admin, "--force", "main:other", "main", saying="`main` forbids forcing `main`")
    refused(work, admin, ":release/1/x", saying="`release/*` forbids deleting `release/1/x`")
    run("git", "symbolic-ref", "refs/heads/alias", "refs/heads/main", cwd=yard.root / "r")
    refused(work, admin, "--force", "main:alias", saying="forbids forcing `main`")
    work("push", "--force", url, "main:topic")

    admin("set_branch_rule", repoid="r", pattern="main", allow_force="True")
    admin("delete_branch_rule", repoid="r", pattern="release/*")
    work("push", "--force", url, "main", ":release/1/x")
    assert [rule["pattern"] for rule in admin("get_branch_rules", repoid="r")] == ["main"]
    assert "only wildcard" in admin.error("set_branch_rule", repoid="r", pattern="v[0-9]")


def test_mercurial_gets_no_second_head_and_no_bookmark_moved_back(admin, pushed, refused):
    work = pushed(admin, "r", "hg")
    first, url = work.head(), admin.remote("r")
    admin("set_branch_rule", repoid="r", pattern="*")
    second = work.commit()
    work("bookmark", "--inactive", "stable")
    work("push", url, "-B", "stable")
    work("bookmark", "--force", "-r", first, "stable")
    refused(work, admin, "-B", "stable", saying="forbids forcing `stable`")
    work("bookmark", "--delete", "stable")
    refused(work, admin, "-B", "stable", saying="forbids deleting `stable`")

    work("update", first)
    work.commit({"other": "1"})
    refused(work, admin, "--force", saying="forbids forcing `default`")
    refused(work, admin, "--force", "--config", "devel.legacy.exchange=bundle1", saying="forbids forcing `default`")
    work("merge", second)
    work.commit({})
    work("push", url)
    work("commit", "--close-branch", "-m", "Close")
    refused(work, admin, saying="forbids deleting `default`")


def test_a_rule_can_be_for_admins_and_cover_tags(admin, vcs, pushed, refused):
    work, writer = pushed(admin, "r", vcs), admin.add_user("writer")
    admin.grant("r", "writer", "write")
    admin("set_branch_rule", repoid="r", pattern=work.branch, admins_only=True)
    admin("set_branch_rule", repoid="r", pattern="v*", tags=True)
    everything = ["--force", "--tags", "main"] if vcs == "git" else []
    work.commit()
    work("tag", "v1")
    refused(work, writer, *everything, saying="lets only the repository's admins push")
    work("push", admin.remote("r"), *everything)
    work.commit()
    work("tag", "--force", "v1")
    refused(work, admin, *everything, saying="forbids moving `v1`")


def test_a_mirrors_pull_is_not_bound(admin, git):
    mirror(admin, git)
    admin("set_branch_rule", repoid="r", pattern="*", admins_only=True)
    git.work("commit", "--amend", "-m", "Rewritten")
    assert pull(admin)["replaced"] == ["refs/heads/main"]
