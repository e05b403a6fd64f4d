"""A right is checked when it is used, however long ago it was asked for."""

import contextlib
import http.client
import json
import urllib.parse

import pytest


@pytest.mark.parametrize("lowered_to", [None, "group.none", "group.write"])
def test_a_recursive_revocation_reaches_the_trash(api, lowered_to):
    bob = api.add_user("bob")
    api("create_repo", repo_name="team/deep/secret", repo_type="git", private=True)
    grant = {"userid": "bob", "apply_to_children": "all"}
    api("grant_user_permission_to_repo_group", repogroupid="team", perm="group.admin", **grant)
    bob("delete_repo", repoid="team/deep/secret")
    api("update_repo_group", repogroupid="team", group_name="crew")
    if lowered_to:
        api("grant_user_permission_to_repo_group", repogroupid="crew", perm=lowered_to, **grant)
    else:
        api("revoke_user_permission_from_repo_group", repogroupid="crew", **grant)

    assert bob("get_deleted_repos") == [] and "not_found" in bob.error("restore_repo", repoid=1, name="mine")
    api("restore_repo", repoid=1)
    assert bob.names() == (["crew/deep/secret"] if lowered_to == "group.write" else [])


def test_a_new_group_of_the_same_name_does_not_reach_the_old_ones_trash(admin):
    bob = admin.add_user("bob")
    admin("create_repo", repo_name="team/secret", repo_type="git", private=True)
    admin("delete_repo", repoid="team/secret")
    admin("delete_repo_group", repogroupid="team")
    bob("create_repo", repo_name="team/bobs", repo_type="git")
    grant = {"userid": "bob", "perm": "group.admin", "apply_to_children": "all"}
    bob("grant_user_permission_to_repo_group", repogroupid="team", **grant)
    assert bob("get_deleted_repos") == []


@pytest.mark.parametrize("dialect", ["standard", "rhodecode-1.4"])
def test_a_demoted_admin_cannot_retry_an_admins_call(yard, redis, dialect):
    admin = yard.start("api", redis_url=redis.url, dialect=dialect).admin
    former = admin.add_user("former", admin=True)
    admin.add_user("bob")
    admin("create_repo", repo_name="r", repo_type="git")
    mirror = {"repo_type": "git", "clone_uri": "http://127.0.0.1:1/r"}
    calls = [
        ("create_repo", {**mirror, "repo_name": "for-bob", "owner": "bob"}, False),
        ("create_repo", {**mirror, "repo_name": "by-ssh", "clone_uri": "ssh://git@127.0.0.1:1/r"}, False),
        ("create_repo", {**mirror, "repo_name": "own"}, True),
        ("fork_repo", {"repoid": "r", "fork_name": "fork-for-bob", "owner": "bob"}, False),
        ("fork_repo", {"repoid": "r", "fork_name": "own-fork"}, dialect == "standard"),
        ("pull", {"repoid": "r", "clone_uri": mirror["clone_uri"]}, False),
        ("rescan_repos", {}, False),
    ]
    jobs = [former(method, wait=False, **args)["job_id"] for method, args, _ in calls]
    for job in jobs:
        former("cancel_job", jobid=job)
    admin("update_user", userid="former", admin=False)
    assert [former.reply("retry_job", jobid=job)["error"] is None for job in jobs] == [may for *_, may in calls]


def test_a_waiting_job_needs_its_users_rights_when_it_runs(scaled, new_upstream):
    admin, upstream = scaled.start("api").admin, new_upstream("git")
    reader, leaver = admin.add_user("reader"), admin.add_user("leaver")
    former = admin.add_user("former", admin=True)
    admin("create_repo", repo_name="r", repo_type="git", private=True)
    admin.grant("r", "reader", "read")
    jobs = [
        reader("fork_repo", repoid="r", fork_name="copy"),
        leaver("create_repo", repo_name="m", repo_type="git", clone_uri=upstream.url),
        former("create_repo", repo_name="by-ssh", repo_type="git", clone_uri="ssh://git@127.0.0.1:1/r"),
        former("pull", repoid="r", clone_uri=upstream.url),
        former("rescan_repos"),
    ]
    admin("revoke_user_permission", repoid="r", userid="reader")
    admin("update_user", userid="leaver", active=False)
    admin("update_user", userid="former", admin=False)
    scaled.start("worker")

    assert [admin.ended(job["job_id"])["error_code"] for job in jobs] == ["not_found", *["forbidden"] * 4]
    assert admin.names() == ["r"] and upstream.requests == []
    assert [job["method"] for job in former("get_jobs")] == ["pull", "create_repo"]


def test_a_running_job_needs_them_when_it_stores_its_result(admin, new_upstream):
    upstream = new_upstream("git")
    admin("create_repo", repo_name="r", repo_type="git")
    calls = {"pull": {"repoid": "r"}, "create_repo": {"repo_name": "m", "repo_type": "git"}}
    for method, args in calls.items():
        upstream.stall()
        job = admin.add_user(method, admin=True)(method, clone_uri=upstream.url, **args)["job_id"]
        upstream.wait_for_request()
        admin("update_user", userid=method, active=False)
        upstream.flowing.set()
        assert admin.ended(job)["error_code"] == "forbidden"
    assert admin.names() == ["r"] and admin("get_changesets", repoid="r") == []


@contextlib.contextmanager
def held_back(url, method, path, headers, body):
    """Sends a request's head, and its body only after the block. The server asks for the body once it is authorised."""
    connection, reply = http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc, timeout=60), {}
    connection.putrequest(method, path)
    for name, value in {**headers, "Content-Length": len(body), "Expect": "100-continue"}.items():
        connection.putheader(name, value)
    connection.endheaders()
    assert connection.sock.recv(25) == b"HTTP/1.1 100 Continue\r\n\r\n"
    yield reply
    connection.send(body)
    response = connection.getresponse()
    reply.update(status=response.status, body=response.read())
    connection.close()


REVOCATIONS = {
    "nothing": ("update_user", {"userid": "bob", "firstname": "Bob"}),
    "admin flag": ("update_user", {"userid": "bob", "admin": False}),
    "account": ("update_user", {"userid": "bob", "active": False}),
    "key": ("reset_api_key", {"userid": "bob"}),
}


@pytest.mark.parametrize("act", ["fetch", "push", "transfer"])
def test_a_request_whose_body_comes_late_is_checked_again(admin, pushed, act):
    work = pushed(admin, "g/r", "git", private=True)
    head, empty_pack = work.head(), b"PACK\0\0\0\2\0\0\0\0" + bytes.fromhex("029d08823bd8a8eab510ad6ac75c823cfd3ed31e")
    admin.add_user("bob")

    def packet(text):
        return f"{len(text) + 4:04x}{text}".encode()

    for number, (revoked, (method, args)) in enumerate(REVOCATIONS.items()):
        bob = admin("update_user", userid="bob", admin=True, active=True)["user"]
        headers = {"Authorization": f"Bearer {bob['api_key']}", "X-Auth-Token": bob["api_key"]}
        verb, path, body = {
            "fetch": ("POST", "/g/r/git-upload-pack", packet(f"want {head}\n") + b"0000" + packet("done\n")),
            "push": (
                "POST",
                "/g/r/git-receive-pack",
                packet(f"{'0' * 40} {head} refs/heads/b{number}") + b"0000" + empty_pack,
            ),
            "transfer": ("PUT", "/v4/groups/1/transfer", json.dumps({"owner_id": 2}).encode()),
        }[act]
        with held_back(admin.url, verb, path, headers, body) as reply:
            admin(method, **args)
        assert (reply["status"] == 200) == (revoked == "nothing"), (revoked, reply)
    assert set(admin("get_repo_refs", repoid="g/r")["branches"]) == ({"main", "b0"} if act == "push" else {"main"})
