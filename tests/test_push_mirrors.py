"""Push mirrors, with another repository of the same server as their target."""

from support.mirrors import mirror, pull, refs
from support.services import until
from support.vcs import Work, run, snapshot


def at_rest(admin, name="r"):
    """The repository's first mirror, once no job is left."""
    until(lambda: all(job["finished_on"] for job in admin("get_jobs")), "no job is left")
    return admin("get_push_mirrors", repoid=name)[0]


def add_target(admin, vcs, **manner):
    admin("create_repo", repo_name="copy", repo_type=vcs)
    return admin("create_push_mirror", repoid="r", push_uri=admin.remote("copy"), **manner)


def name_head(work, url, name):
    work(*(["branch", name] if work.vcs == "git" else ["bookmark", "--inactive", name]))
    work.attempt("push", url, *([name] if work.vcs == "git" else ["-B", name]))


def test_the_target_follows_every_change_and_keeps_its_own(api, vcs, pushed):
    work = pushed(api, "r", vcs)
    add_target(api, vcs)
    assert at_rest(api)["up_to_date"] and refs(api, "copy") == refs(api)
    name_head(work, api.remote("copy"), "theirs")
    name_head(work, api.remote("r"), "ours")
    work.commit()
    work.attempt("push", api.remote("r"), *["main"] * (vcs == "git"))
    health = at_rest(api)
    assert health["last_success"] and api.key not in str([health, api("get_audit_log")])
    assert api.tip("copy") == work.head() and "theirs" in str(refs(api, "copy")) and "ours" in str(refs(api, "copy"))

    api("delete_push_mirror", repoid="r", push_mirror_id=health["push_mirror_id"])
    api("create_push_mirror", repoid="r", push_uri=api.remote("copy"), delete=True)
    assert at_rest(api)["up_to_date"] and refs(api, "copy") == refs(api)


def test_other_work_is_replaced_only_if_asked(admin, vcs, pushed, folder, receiver):
    work = pushed(admin, "r", vcs)
    add_target(admin, vcs)
    at_rest(admin)
    admin("create_webhook", url=receiver.url, events="mirror")
    other = Work.clone(vcs, admin.remote("copy"), folder())
    other.commit()
    other.push(admin.remote("copy"))
    work.commit()
    work.push(admin.remote("r"))
    health = at_rest(admin)
    assert "`overwrite` is off" in health["last_error"] and admin.tip("copy") == other.head()
    assert receiver.next().json["direction"] == "push" and health["next_run"]
    admin("delete_push_mirror", repoid="r", push_mirror_id=health["push_mirror_id"])
    admin("create_push_mirror", repoid="r", push_uri=admin.remote("copy"), overwrite=True)
    assert at_rest(admin)["up_to_date"] and admin.tip("copy") == work.head()


def test_a_failing_target_is_tried_again_and_holds_up_no_other(admin, pushed):
    work = pushed(admin, "r", "git")
    admin("create_push_mirror", repoid="r", push_uri=admin.remote("late"))
    add_target(admin, "git")
    assert "not found at the target" in at_rest(admin)["last_error"] and admin.tip("copy") == work.head()
    admin("create_repo", repo_name="late", repo_type="git")
    until(lambda: at_rest(admin)["failures"] == 0, "it is tried again")
    assert admin.tip("late") == work.head()


def test_kept_tips_stay_here(admin, yard, git):
    git.work("checkout", "-b", "doomed")
    kept = git.work.commit()
    git.work("checkout", "main")
    mirror(admin, git)
    git.work("branch", "-D", "doomed")
    pull(admin)
    add_target(admin, "git", overwrite=True, delete=True)
    git.work.commit()
    pull(admin)
    assert at_rest(admin)["up_to_date"] and run("git", "show-ref", cwd=yard.root / "copy") == git.work("show-ref")
    assert kept not in run("git", "cat-file", "--batch-all-objects", "--batch-check", cwd=yard.root / "copy")


def test_secrets_stay_here_and_drafts_stay_drafts(admin, yard, pushed):
    work = pushed(admin, "r", "hg")
    draft, secret = work.commit(), work.commit()
    run("hg", "pull", work.path, cwd=yard.root / "r")
    run("hg", "phase", "--force", "--draft", draft, cwd=yard.root / "r")
    run("hg", "phase", "--force", "--secret", secret, cwd=yard.root / "r")
    run("hg", "bookmark", "-r", secret, "hidden", cwd=yard.root / "r")
    before = snapshot(yard.root / "r/.hg/store")
    add_target(admin, "hg", overwrite=True)
    assert at_rest(admin)["up_to_date"] and admin.tip("copy") == draft and not refs(admin, "copy")["bookmarks"]
    assert snapshot(yard.root / "r/.hg/store") == before


def test_two_that_mirror_each_other_come_to_rest_and_undo_nothing(admin, vcs, pushed):
    work = pushed(admin, "r", vcs)
    add_target(admin, vcs, overwrite=True, delete=True)
    at_rest(admin)
    admin("create_push_mirror", repoid="copy", push_uri=admin.remote("r"), overwrite=True, delete=True)
    for name in ("r", "copy"):
        at_rest(admin)
        for _ in range(4):
            work.commit()
            assert work.push(admin.remote(name))[0]
        assert at_rest(admin)["up_to_date"] and at_rest(admin, "copy")["up_to_date"]
        assert admin.tip("r") == admin.tip("copy") == work.head()


def test_a_mirror_ends_with_its_makers_rights_and_obeys_the_policy(admin, pushed):
    work, ann = pushed(admin, "r", "git"), admin.add_user("ann")
    admin.grant("r", "ann", "admin")
    assert "administrator" in ann.error("create_push_mirror", repoid="r", push_uri="git@127.0.0.1:x")
    assert "`push_uri`" in ann.error("create_push_mirror", repoid="r", push_uri="http://127.0.0.2:1/x")
    add_target(ann, "git")
    at_rest(admin)
    admin.grant("r", "ann", "none")
    work.commit()
    work.push(admin.remote("r"))
    assert "no longer an admin" in at_rest(admin)["last_error"] and admin.tip("copy") != work.head()
