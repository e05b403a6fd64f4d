"""What upstreams do, and what a mirror makes of it."""

import os
import shutil
import subprocess
import urllib.parse
from datetime import datetime

import pytest

from support.installation import descendants
from support.mirrors import mirror, pull, refs
from support.services import free_port, is_listening, until
from support.vcs import ENVIRONMENT, Work, run, verify


def test_a_schedule_pulls_once_per_period_however_many_processes_run(scaled, git):
    admin = scaled.start("api").admin
    for role in ("api", "worker", "worker"):
        scaled.start(role)
    mirror(admin, git, mirror_interval="2s")
    newest = git.work.commit()
    until(lambda: len(admin("get_jobs", method="pull", state="succeeded")) >= 3, "three pulls have run")
    repo, jobs = admin("get_repo", repoid="r"), admin("get_jobs", method="pull")
    assert repo["last_changeset"]["raw_id"] == newest and repo["mirror_interval"] == 2
    assert repo["mirror"]["last_error"] is None and repo["mirror"]["next_run"] > repo["created_on"]
    span = datetime.fromisoformat(jobs[0]["created_on"]) - datetime.fromisoformat(repo["created_on"])
    assert len(jobs) <= span.total_seconds() / 2 + 1 and {job["user"] for job in jobs} == {None}
    assert admin("update_repo", repoid="r", mirror_interval=0)["repository"]["mirror"]["next_run"] is None


def test_a_failing_mirror_backs_off_and_a_manual_pull_runs_now(api, git):
    mirror(api, git, mirror_interval="10m")
    # Each pull asks twice: after the quick check, Git itself.
    git.script = [(404, {}, b"")] * 6
    for _ in range(3):
        assert "Unable to pull changes from `r`: the repository was not found" in api.error(
            "pull", repoid="r", wait=True
        )
    health = api("get_repo", repoid="r")["mirror"]
    wait = datetime.fromisoformat(health["next_run"]) - datetime.fromisoformat(health["last_error_on"])
    assert health["failures"] == 3 and "404" in health["last_error"] and 70 * 60 <= wait.total_seconds() <= 81 * 60

    pull(api)
    mended = api("get_repo", repoid="r")["mirror"]
    assert (mended["failures"], mended["last_error"]) == (0, None) and mended["next_run"] < health["next_run"]


def test_many_pulls_make_one_running_and_one_waiting_job(api, upstream):
    mirror(api, upstream)
    upstream.stall()
    running = api("pull", repoid="r")["job_id"]
    upstream.wait_for_request()
    newest = upstream.work.commit()
    [waiting] = {api("pull", repoid="r")["job_id"] for _ in range(10)}
    assert (api.state(running), api("get_job", jobid=waiting, wait=0.3)["state"]) == ("running", "queued")
    upstream.flowing.set()
    assert api.ended(waiting)["state"] == "succeeded" and api.tip("r") == newest


def test_replaced_and_deleted_git_tips_are_kept_hidden_and_restorable(admin, yard, git, folder):
    base, lost = git.work.head(), git.work.commit({"precious.txt": "work"})
    git.work("branch", "topic")
    git.work("tag", "-a", "v1", "-m", "v1")
    mirror(admin, git)
    git.work("reset", "--hard", base)
    git.work("branch", "-D", "topic")
    git.work("tag", "-d", "v1")
    forced = git.work.commit()

    assert sorted(pull(admin)["replaced"]) == ["refs/heads/main", "refs/heads/topic", "refs/tags/v1"]
    kept = {tip["ref"]: (tip["raw_id"], tip["replaced_by"]) for tip in admin("get_kept_tips", repoid="r")}
    assert kept["refs/heads/main"] == (lost, forced) and kept["refs/heads/topic"] == (lost, None)
    run("git", "--git-dir=.", "gc", "--prune=now", cwd=yard.root / "r")
    clone = Work.clone("git", admin.remote("r"), folder(), "--mirror")
    assert (
        clone("for-each-ref", "--format=%(refname)") == "refs/heads/main"
        and not clone.attempt("cat-file", "-e", lost)[0]
    )
    assert admin.get(f"r/raw/{lost}/precious.txt").status == 404

    assert "already exist" in admin.error("restore_kept_tip", repoid="r", raw_id=lost, name="main")
    admin("restore_kept_tip", repoid="r", raw_id=lost[:8], name="topic")
    pull(admin)
    assert (
        refs(admin)["branches"] == {"main": forced, "topic": lost}
        and admin.get("r/raw/topic/precious.txt").text == "work"
    )


def test_kept_tips_expire(yard, git):
    admin = yard.start(kept_tip_retention=1).admin
    git.work("branch", "topic")
    mirror(admin, git)
    git.work("branch", "-D", "topic")
    pull(admin)
    until(lambda: admin("get_kept_tips", repoid="r") == [], "the tip expires")
    pull(admin)
    assert run("git", "--git-dir=.", "for-each-ref", "refs/repoyard", cwd=yard.root / "r") == ""


def test_a_stripped_mercurial_upstream_loses_nothing(admin, new_upstream):
    hg = new_upstream("hg")
    base, lost = hg.work.head(), hg.work.commit()
    hg.work("bookmark", "-i", "moved", "deleted")
    mirror(admin, hg)
    hg.work("bookmark", "-d", "deleted")
    hg.work("--config", "extensions.strip=", "strip", lost)

    assert sorted(pull(admin)["replaced"]) == ["deleted", "moved"] and refs(admin)["bookmarks"] == {"moved": base}
    restored = admin("restore_kept_tip", repoid="r", raw_id=lost)["name"]
    pull(admin)
    assert refs(admin)["bookmarks"] == {"moved": base, restored: lost}


def test_mercurial_phases_follow_the_upstream(admin, yard, new_upstream, folder):
    hg = new_upstream("hg")
    mirror(admin, hg)
    assert run("hg", "log", "-T", "{phase}", cwd=yard.root / "r") == "public"
    admin("create_repo", repo_name="drafts")
    (yard.root / "drafts/.hg/hgrc").write_text("[phases]\npublish = False\n")
    hg.work("phase", "--public", ".")
    hg.work.commit()
    assert hg.work.push(admin.remote("drafts"))[0]
    mirror(admin, hg, "second", clone_uri=admin.remote("drafts"))
    assert run("hg", "log", "-T", "{phase} ", cwd=yard.root / "second") == "draft public"


def test_an_upstream_that_turns_up_empty_changes_nothing(admin, upstream):
    mirror(admin, upstream)
    before = refs(admin)
    if upstream.vcs == "git":
        upstream.work("update-ref", "-d", "refs/heads/main")
    else:
        upstream.work("--config", "extensions.strip=", "strip", "0")
    job = admin.finish("pull", repoid="r")
    assert (job["state"], job["attempts"]) == ("failed", 1) and "upstream is empty" in job["error"]
    assert refs(admin) == before and mirror(admin, upstream, "empty")["success"]


def test_work_pushed_here_is_neither_pruned_nor_overwritten(admin, upstream, folder):
    mirror(admin, upstream)
    work, is_git = Work.clone(upstream.vcs, admin.remote("r"), folder()), upstream.vcs == "git"
    ours = work.commit()
    for name in ("ours", "shared"):
        work("branch" if is_git else "bookmark", name)
        work.attempt("push", admin.remote("r"), *([name] if is_git else ["-B", name]))
    theirs = upstream.work.commit()
    upstream.work("branch" if is_git else "bookmark", "shared")

    assert pull(admin)["left_alone"] == ["refs/heads/shared" if is_git else "shared"]
    names = refs(admin)["branches" if is_git else "bookmarks"]
    assert names["ours"] == names["shared"] == ours and admin("get_changeset", repoid="r", raw_id=theirs)


def test_git_renames_are_followed_and_foreign_refs_left_out(admin, yard, git, folder):
    git.work("branch", "a")
    git.work("update-ref", "refs/pull/1/head", git.work("commit-tree", "HEAD^{tree}", "-m", "Proposal"))
    git.work("branch", os.fsdecode(b"caf\xe9"))
    mirror(admin, git)
    git.work("branch", "-m", "main", "trunk")
    git.work("branch", "-m", "a", "a/b")
    pull(admin)
    assert (sorted(refs(admin)["branches"]), refs(admin)["default_branch"]) == (["a/b", "café", "trunk"], "trunk")
    assert Work.clone("git", admin.remote("r"), folder())("branch", "--show-current") == "trunk"
    assert run("git", "--git-dir=.", "for-each-ref", "refs/pull", cwd=yard.root / "r") == ""
    git.work("branch", "-m", "a/b", "a")
    pull(admin)
    assert "a" in refs(admin)["branches"] and pull(admin)["updated"] == 0


def test_malformed_but_real_git_history_is_mirrored(admin, git):
    def store(kind, text):
        return git.work("hash-object", "-t", kind, "-w", "--literally", "--stdin", stdin=text.encode())

    tree, parent = git.work("rev-parse", "HEAD^{tree}"), git.work.head()
    odd = store(
        "commit", f"tree {tree}\nparent {parent}\nauthor No Address\ncommitter A <a@b>99999999999999 +5\n\nOdd\n"
    )
    git.work("update-ref", "refs/heads/main", odd)
    git.work("update-ref", "refs/tags/old", store("tag", f"object {odd}\ntype commit\ntag old\ntagger Nobody\n\nOld\n"))
    git.work("tag", "blob", git.work("rev-parse", "HEAD:README.md"))
    assert mirror(admin, git)["repo"]["last_changeset"]["author"] == "No Address"
    assert refs(admin)["tags"] == {"old": odd} and admin("get_changeset", repoid="r", raw_id="old")["revision"] == 1
    assert admin.get("r/feed/rss").status == admin.get("r").status == 200


def test_a_pull_with_nothing_new_is_one_request_and_its_stall_is_noticed(yard, upstream):
    admin = yard.start(stall_seconds=1, job_attempts=1).admin
    upstream.work("bookmark" if upstream.vcs == "hg" else "branch", "a=b,c;d")
    mirror(admin, upstream)
    before, _ = refs(admin), upstream.requests.clear()
    assert pull(admin)["updated"] == 0 and len(upstream.requests) == 1 and refs(admin) == before
    upstream.stall()
    assert "stalled" in admin.error("pull", repoid="r", wait=True)


def test_a_fork_pulls_from_its_parent_while_its_owner_may_read_it(admin, vcs, pushed):
    ann, work = admin.add_user("ann"), pushed(admin, "parent", vcs)
    ann("fork_repo", repoid="parent", fork_name="fork", wait=True)
    seen = work.commit()
    work.push(admin.remote("parent"))
    admin("update_repo", repoid="parent", name="renamed")
    pull(admin, "fork")
    assert admin.tip("fork") == seen

    admin("update_repo", repoid="renamed", private=True)
    work.commit()
    work.push(admin.remote("renamed"))
    assert "may no longer read" in admin.error("pull", repoid="fork", wait=True) and admin.tip("fork") == seen


@pytest.mark.parametrize(("typed", "meant"), [("MARKER@a:b", "MARKER@a:b"), ("MARKER%40ü", "MARKER@ü")])
def test_credentials_work_and_show_nowhere(yard, redis, upstream, typed, meant):
    server = yard.start(redis_url=redis.url, log_level="trace")
    admin, uri = server.admin, upstream.url.replace("://", f"://me%40corp:{typed}@")
    upstream.credentials = ("me@corp", meant)
    seen = [mirror(admin, upstream, clone_uri=uri, idempotency_key="k")]
    masked = admin("get_repo", repoid="r")["clone_uri"]
    assert masked == uri.replace(typed, "***")
    seen.append(admin("update_repo", repoid="r", clone_uri=masked))
    assert "masked" in admin.error("update_repo", repoid="r", clone_uri=masked.replace("127.0.0.1", "localhost"))

    newest = upstream.work.commit()
    upstream.stall()
    job = admin("pull", repoid="r")["job_id"]
    admin("pull", repoid="r", clone_uri=uri)
    upstream.wait_for_request()
    seen += [descendants(server.pid), redis.everything()]
    upstream.flowing.set()
    assert admin.ended(job)["state"] == "succeeded" and admin.tip("r") == newest
    until(lambda: not admin("get_jobs", state="running") + admin("get_jobs", state="queued"), "both pulls have ended")

    upstream.script = [(403, {"Content-Type": "text/plain"}, f"wrong password {meant}\n".encode())] * 2
    seen += [admin.error("pull", repoid="r", wait=True), admin("get_jobs"), admin("get_repos"), admin("get_audit_log")]
    server.stop()
    seen += [path.read_bytes() for path in yard.folder.rglob("*") if path.is_file()]
    assert "MARKER" not in str(seen)


def test_a_stalled_upstream_times_out_while_a_slow_one_finishes(yard, vcs, new_upstream):
    admin = yard.start(stall_seconds=2, job_attempts=1).admin
    stalled, slow = new_upstream(vcs), new_upstream(vcs)
    stalled.stall()
    slow.work.commit({"large.bin": os.urandom(400_000)})
    slow.trickle = 5
    jobs = [mirror(admin, upstream, name, wait=False)["job_id"] for upstream, name in [(stalled, "a"), (slow, "b")]]
    assert "stalled: timed out after 2s without progress" in admin.ended(jobs[0])["error"]
    assert admin.ended(jobs[1])["state"] == "succeeded" and admin.names() == ["b"]
    yard.wait_until_clean()


def test_a_stalled_upstream_holds_up_nothing_else(yard, git, new_upstream, folder):
    admin = yard.start(worker_concurrency=2).admin
    mirror(admin, git)
    git.stall()
    stuck = admin("pull", repoid="r")["job_id"]
    git.wait_for_request()
    admin("pull", repoid="r")
    assert mirror(admin, new_upstream("git"), "other")["success"]
    work = Work.clone("git", admin.remote("r"), folder())
    work.commit()
    assert work.push(admin.remote("r"))[0] and admin.state(stuck) == "running"


@pytest.mark.parametrize(
    ("statuses", "state", "attempts", "said"),
    [
        ([503, 500], "succeeded", 3, None),
        ([503] * 20, "failed", 3, "HTTP 503"),
        ([404] * 20, "failed", 1, "HTTP 404"),
        ([401] * 20, "failed", 1, "HTTP 401"),
    ],
)
@pytest.mark.parametrize("is_first", [True, False])
def test_only_passing_errors_are_retried(yard, upstream, is_first, statuses, state, attempts, said):
    admin = yard.start(job_attempts=3).admin
    # The first transfer is made by the program alone; later ones start with our own request, which decides nothing.
    statuses = statuses if is_first else [status for status in statuses for _ in range(2)]
    admin("create_repo", repo_name="r", repo_type=upstream.vcs) if is_first else mirror(admin, upstream)
    admin("update_repo", repoid="r", clone_uri=upstream.url)
    upstream.script = [(status, {"WWW-Authenticate": 'Basic realm="r"'}, b"") for status in statuses]
    job = admin.finish("pull", repoid="r")
    assert (job["state"], job["attempts"]) == (state, attempts), job
    assert said in job["error"] if said else job["error"] is None


def test_a_manual_pull_ends_the_wait_for_a_retry(yard, git):
    admin = yard.start(retry_seconds=300).admin
    mirror(admin, git)
    git.script = [(503, {}, b"")] * 2
    job = admin("pull", repoid="r")["job_id"]
    until(lambda: admin("get_job", jobid=job)["errors"], "the first attempt has failed")
    assert admin("get_job", jobid=job, wait=1.5)["state"] == "queued"
    assert admin.finish("pull", repoid="r")["job_id"] == job


def test_addresses_are_checked_when_set_and_at_each_pull(yard, upstream):
    lenient = yard.start(upstream_allow="localhost")
    named = upstream.url.replace("127.0.0.1", "localhost")
    mirror(lenient.admin, upstream, clone_uri=named)
    assert "`upstream_allow`" in lenient.admin.error("update_repo", repoid="r", clone_uri=upstream.url)
    lenient.stop()

    strict = yard.start(upstream_allow=None).admin
    upstream.requests.clear()
    assert "`upstream_allow`" in strict.error("pull", repoid="r", wait=True)
    assert "`upstream_allow`" in strict.error("create_repo", repo_name="s", repo_type=upstream.vcs, clone_uri=named)
    assert upstream.requests == []


def test_the_git_protocol_works_and_its_stalls_are_noticed(yard, git):
    admin, port = yard.start(stall_seconds=1, job_attempts=1, upstream_allow="localhost,127.0.0.1").admin, free_port()
    options = ["--export-all", "--listen=127.0.0.1", f"--port={port}", f"--base-path={git.work.path}"]
    daemon = subprocess.Popen([f"{run('git', '--exec-path')}/git-daemon", *options], env=ENVIRONMENT)
    try:
        until(lambda: is_listening(port), "the daemon answers")
        mirror(admin, git, clone_uri=f"git://localhost:{port}/.git")
    finally:
        daemon.kill()
        daemon.wait()
    assert admin.tip("r") == git.work.head()
    # An HTTP server waits in silence for the rest of its request line.
    silent = f"git://{urllib.parse.urlsplit(git.url).netloc}/r"
    assert "stalled" in admin.error("pull", repoid="r", clone_uri=silent, wait=True)


def test_what_a_crash_left_is_cleared(admin, yard, upstream):
    mirror(admin, upstream)
    git = [
        "refs/heads/main.lock",
        "packed-refs.lock",
        "HEAD.lock",
        "objects/pack/tmp_pack_x",
        "objects/tmp_objdir-incoming-x/a",
    ]
    debris = [
        yard.root / "r" / name
        for name in (git if upstream.vcs == "git" else [".hg/wlock", ".hg/store/lock", ".hg/store/journal"])
    ]
    for path in debris:
        path.parent.mkdir(exist_ok=True)
        path.write_text("elsewhere:1" if path.name.endswith("lock") else "")
    newest = upstream.work.commit()
    pull(admin)
    assert admin.tip("r") == newest and not any(path.exists() for path in debris)
    verify(upstream.vcs, yard.root / "r")


def test_workers_repack_a_repository_with_many_packs(admin, yard, git):
    git.work("checkout", "-b", "doomed")
    lost = git.work.commit()
    git.work("checkout", "main")
    mirror(admin, git)
    admin("fork_repo", repoid="r", fork_name="fork", wait=True)
    git.work("branch", "-D", "doomed")
    while not (jobs := admin("get_jobs", method="repack")):
        assert len(list((yard.root / "r/objects/pack").glob("*.pack"))) <= 30
        git.work.commit()
        pull(admin)
    assert admin.ended(jobs[0]["job_id"])["state"] == "succeeded"
    assert len(list((yard.root / "r/objects/pack").glob("*.pack"))) == 1
    assert admin("restore_kept_tip", repoid="r", raw_id=lost)["success"]
    verify("git", yard.root / "r")
    shutil.rmtree(yard.root / "r")
    verify("git", yard.root / "fork")


def test_a_git_fork_follows_each_kind_of_change_after_an_empty_pull(admin, yard, pushed):
    work = pushed(admin, "parent", "git")
    admin("fork_repo", repoid="parent", fork_name="r", wait=True)
    for change in (["branch", "other", "main"], ["symbolic-ref", "HEAD", "refs/heads/other"], ["branch", "-D", "main"]):
        pull(admin)
        assert pull(admin)["updated"] == 0
        run("git", "--git-dir", yard.root / "parent", *change)
    pull(admin)
    assert refs(admin)["branches"] == {"other": work.head()}
    assert admin("get_repo", repoid="r")["default_branch"] == "other"
