"""Webhooks and pull hooks."""

import contextlib
import hashlib
import hmac
import json
import signal
import subprocess
import sys
import urllib.parse
from datetime import UTC, datetime
from pathlib import Path

from standardwebhooks import Webhook

from support.api import Api, request
from support.console import Visitor
from support.mirrors import mirror, pull
from support.receiver import Receiver
from support.services import free_port, is_listening, until
from support.spy import Spy
from support.vcs import run

NULL = "0" * 40


def deliveries(user, hook):
    return user("get_webhook_deliveries", webhook_id=hook["webhook_id"])


def settled(user, hook):
    until(lambda: all(one["state"] != "pending" for one in deliveries(user, hook)), "nothing is pending")
    return deliveries(user, hook)


def test_a_push_is_told_once_for_each_ref_and_signed(api, vcs, pushed, receiver):
    work = pushed(api, "g/r", vcs, {"old": "1", "kept": "1"})
    url = receiver.url.replace("//", "//ci:s%40cret@") + "/hook?token=hush"
    hook = api("create_webhook", url=url, events=["push"], repoid="g/r")
    before = work.head()
    (work.path / "old").unlink()
    ids = [work.commit({"new": "other", "kept": "2"}, "First\n\nBody"), work.commit(message="Second")]
    work.push(api.remote("g/r"))

    got = receiver.next()
    body = Webhook(hook["secret"]).verify(got.body, got.headers)
    assert (got.path, got.headers["authorization"]) == ("/hook?token=hush", "Basic Y2k6c0BjcmV0")
    assert [body[name] for name in ("ref", "before", "after")] == [f"refs/heads/{work.branch}", before, ids[1]]
    assert [commit["id"] for commit in body["commits"]] == ids and body["head_commit"] == body["commits"][1]
    first = body["commits"][0]
    assert [first[name] for name in ("added", "modified", "removed")] == [["new"], ["kept"], ["old"]]
    assert (body["repository"]["html_url"], body["pusher"]["name"]) == (f"{api.url}/g/r", "admin")

    work(*(["tag", "v1"] if vcs == "git" else ["bookmark", "v1"]))
    work.attempt("push", api.remote("g/r"), *(["v1"] if vcs == "git" else ["-B", "v1"]))
    body = receiver.next().json
    assert body["ref"].endswith("s/v1") and (body["before"], body["commits"], body["created"]) == (NULL, [], True)
    assert [one["state"] for one in settled(api, hook)] == ["delivered"] * 2 and api("get_jobs") == []
    shown = str([api("get_webhooks", repoid="g/r"), api("get_audit_log"), api.get("g/r/settings/webhooks").text])
    assert not any(secret in shown for secret in (hook["secret"], "hush", "40cret"))


def test_a_mirror_tells_of_pulls_jobs_and_its_health(admin, git, receiver):
    git.work("branch", "doomed")
    mirror(admin, git)
    admin("create_webhook", url=receiver.url, events=" Push, job,mirror")
    git.work("commit", "--amend", "-m", "Rewritten")
    git.work("branch", "-D", "doomed")
    job = admin.finish("pull", repoid="r")
    deleted, forced, ended = (receiver.next().json for _ in range(3))
    assert (deleted["ref"], deleted["after"], deleted["deleted"]) == ("refs/heads/doomed", NULL, True)
    assert forced["forced"] and forced["pulled"] and forced["head_commit"]["message"] == "Rewritten"
    assert ended["job"] == job

    git.credentials = ("somebody", "else")
    for _ in range(2):
        admin.finish("pull", repoid="r")
    git.credentials = None
    pull(admin)
    bodies = [receiver.next().json for _ in range(5)]
    told = [body.get("action") or body["job"]["state"] for body in bodies]
    assert told == ["failing", "failed", "failed", "recovered", "succeeded"] and "401" in bodies[0]["error"]


def test_a_groups_hook_tells_only_what_its_owner_may_read(api, receiver):
    ann, bob = api.add_user("ann"), api.add_user("bob")
    api("create_repo_group", group_name="g", owner="ann")
    assert "admin permission" in bob.error("create_webhook", url=receiver.url, events="repo", repogroupid="g")
    hook = ann("create_webhook", url=receiver.url, events="repo job", repogroupid="g")
    assert "not_found" in bob.error("delete_webhook", webhook_id=hook["webhook_id"])
    api("create_repo", repo_name="g/secret", private=True)
    api("create_repo", repo_name="g2/other")
    api("fork_repo", repoid="g2/other", fork_name="g/sub/r", wait=True)
    api("update_repo_group", repogroupid="g/sub", group_name="team")
    api("delete_repo", repoid="g/team/r")
    api("restore_repo", repoid="g/team/r")
    api("update_repo", repoid="g/team/r", group="/")
    settled(ann, hook)
    told = [(one.json["action"], one.json["former_name"]) for one in receiver.requests]
    renames = [("renamed", "g/sub/r"), ("renamed", "g/team/r")]
    assert told == [("created", None), renames[0], ("deleted", None), ("restored", None), renames[1]]

    receiver.script = [500] * 1000
    api("create_repo", repo_name="g/soon-secret")
    until(lambda: len(receiver.requests) > 5, "it is tried")
    api("update_repo", repoid="g/soon-secret", private=True)
    assert "secret" not in str(deliveries(ann, hook))
    assert len(settled(api, hook)) == 5


def test_a_delivery_is_retried_under_one_id_and_can_be_sent_again(admin, receiver):
    hook = admin("create_webhook", url=receiver.url, events="repo")
    receiver.script = [500, 302, 200, 410]
    admin("create_repo", repo_name="r")
    [delivery] = settled(admin, hook)
    assert [delivery[name] for name in ("state", "attempts", "status", "reply")] == ["delivered", 3, 200, "Thanks"]
    again = {"webhook_id": hook["webhook_id"], "delivery_id": delivery["delivery_id"]}
    admin("resend_webhook_delivery", **again)
    assert settled(admin, hook)[0]["state"] == "failed"
    until(lambda: not admin("get_webhooks")[0]["active"], "410 has stopped the hook")
    admin("resend_webhook_delivery", **again)
    assert settled(admin, hook)[0]["state"] == "delivered" and admin("get_webhooks")[0]["active"]
    sent = {(one.path, one.headers["webhook-id"], one.body.decode()) for one in receiver.requests}
    assert sent == {("/", delivery["message_id"], delivery["body"])} and len(receiver.requests) == 5


def test_a_silent_receiver_delays_nothing_and_a_crash_loses_nothing(yard, git, receiver):
    server = yard.start(worker_concurrency=1, lease_seconds=1)
    admin = server.admin
    mirror(admin, git)
    with contextlib.closing(Receiver()) as silent:
        silent.flowing.clear()
        for url in (silent.url, receiver.url):
            admin("create_webhook", url=url, events="push")
        heads = []
        for _ in range(3):
            heads.append(git.work.commit())
            pull(admin)
            assert receiver.next().json["after"] == heads[-1]
        server.stop(signal.SIGKILL)
        silent.flowing.set()
        yard.start()
        until(lambda: {one.json["after"] for one in silent.requests} == set(heads), "all three have arrived")


def test_refs_that_moved_just_before_a_crash_are_told(yard, git, receiver):
    spy = Spy(yard)
    server = yard.start(lease_seconds=1)
    mirror(server.admin, git)
    server.admin("create_webhook", url=receiver.url, events="push")
    head = git.work.commit()
    spy.hold("update-ref")
    server.admin("pull", repoid="r")
    spy.wait_until_held()
    server.stop(signal.SIGKILL)
    spy.release("update-ref")
    run("git", "update-ref", "refs/heads/main", head, cwd=yard.root / "r")
    yard.start()
    assert receiver.next().json["after"] == head


def test_jenkins_and_chat_get_their_own_forms(admin, vcs, pushed, receiver):
    work = pushed(admin, "r", vcs)
    assert "only of `push`" in admin.error("create_webhook", url=receiver.url, events="job", format="jenkins")
    admin("create_webhook", url=f"{receiver.url}/ci/?token=t", events="push", format="Jenkins")
    admin("create_webhook", url=f"{receiver.url}/room", events="push", format="chat")
    work.commit(message="Tell <!channel> & @all")
    work.push(admin.remote("r"))
    jenkins, chat = sorted([receiver.next(), receiver.next()], key=lambda one: one.path)
    query = urllib.parse.urlencode({"token": "t", "url": f"{admin.url}/r"})
    assert jenkins.path == f"/ci/{'git' if vcs == 'git' else 'mercurial'}/notifyCommit?{query}"
    assert f"<{admin.url}/r|r>: admin updated {work.branch}" in chat.json["text"]
    assert "Tell &lt;!channel&gt; &amp; @\u200ball" in chat.json["text"]


def test_addresses_pass_their_own_policy_each_time(yard, receiver):
    first = yard.start()
    hook = first.admin("create_webhook", url=receiver.url, events="repo")
    expiring = Api(first.url, first.admin("create_api_key", expires="1d")["api_key"])
    assert "expires" in expiring.error("create_webhook", url=receiver.url, events="repo")
    first.stop()
    admin = yard.start(webhook_allow=None).admin
    assert "`webhook_allow`" in admin.error("create_webhook", url=receiver.url, events="repo")
    assert "http://" in admin.error("create_webhook", url="file:///tmp/x", events="repo")
    admin("create_repo", repo_name="r")
    assert "`webhook_allow`" in until(lambda: deliveries(admin, hook)[0]["reply"], "it was tried")
    assert receiver.requests == []


def test_deliveries_go_through_the_proxy(yard, receiver):
    admin = yard.start(upstream_proxy=receiver.url.replace("//", "//u:p@")).admin
    target = f"http://127.0.0.1:{free_port()}/hook"
    admin("create_webhook", url=target, events="repo")
    admin("create_repo", repo_name="r")
    got = receiver.next()
    assert (got.path, got.headers["proxy-authorization"]) == (target, "Basic dTpw")


def test_a_pull_hook_takes_every_hosts_proof_and_nothing_else(admin, git):
    ann = admin.add_user("ann")
    mirror(ann, git)
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=ann.key)
    assert "whsec_" in visitor.fill_in("r/settings/remote", "_admin/do/create_pull_hook").text
    hook = ann("create_pull_hook", repoid="r")
    secret, body, now = hook["secret"], json.dumps({"clone_url": "http://127.0.0.1:1/other"}), datetime.now(UTC)
    digest = hmac.new(secret.encode(), body.encode(), hashlib.sha256).hexdigest()
    standard = {"webhook-id": "m", "webhook-timestamp": str(int(now.timestamp()))}
    for headers, sent in [
        ({"X-Hub-Signature-256": f"sha256={digest}"}, body),
        ({"X-Gitea-Signature": digest}, urllib.parse.urlencode({"payload": body})),
        ({"X-Gitlab-Token": secret}, body),
        ({**standard, "webhook-signature": Webhook(secret).sign("m", now, body)}, body),
    ]:
        head = git.work.commit()
        assert request(hook["url"], "POST", sent, headers).status == 202, headers
        until(lambda head=head: admin.tip("r") == head, "it is pulled")
    jobs = len(admin("get_jobs"))
    for headers in ({}, {"X-Gitlab-Token": ""}, {"X-Hub-Signature-256": f"sha256={digest}"}):
        assert request(hook["url"], "POST", body + " ", headers).status == 403
    admin("update_repo", repoid="r", owner="admin")
    assert "no longer an admin" in request(hook["url"], "POST", body, {"X-Gitlab-Token": secret}).text
    assert len(admin("get_jobs")) == jobs and secret not in str(admin("get_pull_hooks", repoid="r"))


MASTER = """
from buildbot.plugins import schedulers, util, worker
hooks = dict(github=dict(secret={github!r}, strict=True), gitea=dict(secret={gitea!r}))
BuildmasterConfig = dict(
    workers=[worker.Worker("w", "p")],
    protocols=dict(null=dict()),
    builders=[util.BuilderConfig(name="b", workernames=["w"], factory=util.BuildFactory())],
    schedulers=[schedulers.ForceScheduler(name="s", builderNames=["b"])],
    buildbotNetUsageData=None,
    www=dict(port="tcp:{port}:interface=127.0.0.1", change_hook_dialects=hooks),
)
"""


def test_buildbot_records_changes_from_a_push_and_from_a_pull(admin, git, pushed, folder):
    work, port, master = pushed(admin, "pushed", "git"), free_port(), folder()
    mirror(admin, git)
    base, buildbot = f"http://127.0.0.1:{port}", Path(sys.executable).with_name("buildbot")
    hooks = {
        dialect: admin("create_webhook", url=f"{base}/change_hook/{dialect}", events="push", repoid=name)
        for dialect, name in [("github", "pushed"), ("gitea", "r")]
    }
    run(buildbot, "create-master", master)
    (master / "master.cfg").write_text(
        MASTER.format(port=port, **{name: hook["secret"] for name, hook in hooks.items()})
    )
    process = subprocess.Popen([buildbot, "start", "--nodaemon", master], stdout=subprocess.DEVNULL)
    try:
        until(lambda: is_listening(port), "Buildbot answers")
        heads = {work.commit(), git.work.commit()}
        work.push(admin.remote("pushed"))
        pull(admin)
        assert all(settled(admin, hook)[0]["state"] == "delivered" for hook in hooks.values())
        changes = request(f"{base}/api/v2/changes").json()["changes"]
        assert {(change["revision"], change["branch"]) for change in changes} == {(head, "main") for head in heads}
    finally:
        process.kill()
        process.wait()
