"""A small installation with one of everything, and the reads that show all of it."""

from pathlib import Path

from support.api import Api, Json
from support.installation import Installation
from support.upstream import Upstream
from support.vcs import Work

PASSWORD = "ann's password"
UPSTREAM_CREDENTIALS = ("robot", "the-upstream-password")
# Nothing in a recording may age out.
SETTINGS = {
    "job_retention": "90y",
    "trash_retention": "90y",
    "kept_tip_retention": "90y",
    "upstream_allow": "127.0.0.0/8",
}
REPEATED_CALL = {"group_name": "made-once", "idempotency_key": "recorded"}


def populate(yard: Installation, upstream: Upstream, scratch: Path) -> tuple[Api, dict[str, str]]:
    """Leaves an API process running, and jobs waiting for a worker. Returns the admin and everyone's keys."""
    admin = yard.start("api").admin
    worker = yard.start("worker")
    keys = add_accounts(admin)
    ann = Api(admin.url, keys["ann"], "ann")
    add_repositories(admin, ann, scratch)
    add_mirror(admin, upstream)
    admin("create_repo_group", **REPEATED_CALL)
    while admin("get_jobs", state="queued") or admin("get_jobs", state="running"):
        admin.ended(admin("get_jobs", limit=1)[0]["job_id"])
    worker.stop()
    add_waiting_jobs(admin, ann, upstream)
    return admin, keys


def add_accounts(admin: Api) -> dict[str, str]:
    ann = admin.add_user("ann", password=PASSWORD, firstname="Änn", lastname="Example")
    bob = admin.add_user("bob", extern_type="ldap", extern_name="uid=bob")
    inactive = admin.add_user("inactive", active=False)
    admin("add_user_email", userid="ann", email="ann.too@example.com")
    admin("add_user_ip", userid="ann", ip_addr="127.0.0.0/8")
    admin("create_user_group", group_name="crew", description="Everyone at work")
    admin("add_user_to_user_group", usergroupid="crew", userid="bob")
    admin("set_global_permissions", userid="bob", fork_repo=False)
    expiring = ann("create_api_key", description="Builds", expires="2100-01-01")["api_key"]
    return {"admin": admin.key, "ann": ann.key, "bob": bob.key, "inactive": inactive.key, "expiring": expiring}


def add_repositories(admin: Api, ann: Api, scratch: Path) -> None:
    admin("create_repo_group", group_name="team", description="The team's work")
    admin("grant_user_permission_to_repo_group", repogroupid="team", userid="ann", perm="group.write")
    contents = [("team/app", "git"), ("team/notes", "hg"), ("team/old", "git"), ("büro/doomed", "hg")]
    for name, vcs in contents:
        settings = {"private": name == "team/notes", "enable_downloads": True, "enable_statistics": True}
        ann("create_repo", repo_name=name, repo_type=vcs, **settings)
        work = Work.new(vcs, scratch / name)
        work.commit({"README": f"This is {name}.\n"}, "Start")
        assert work.push(ann.remote(name))[0]
    admin("grant_user_group_permission", repoid="team/notes", usergroupid="crew", perm="repository.write")
    admin.grant("team/old", "bob", "admin")
    ann("fork_repo", repoid="team/app", fork_name="forks/app", wait=True)
    ann("fork_repo", repoid="team/notes", fork_name="forks/notes", private=True, copy_permissions=True, wait=True)
    ann("lock", repoid="team/app", locked=True)
    ann("delete_repo", repoid="team/old")


def add_mirror(admin: Api, upstream: Upstream) -> None:
    upstream.credentials = UPSTREAM_CREDENTIALS
    address = upstream.url.replace("://", f"://{':'.join(UPSTREAM_CREDENTIALS)}@")
    upstream.work.commit({"README.md": "To be rewritten\n"})
    admin("create_repo", repo_name="mirror", repo_type="git", clone_uri=address, mirror_interval="8h", wait=True)
    upstream.work("commit", "--amend", "-m", "Rewritten")
    admin("pull", repoid="mirror", wait=True)
    upstream.script = [(404, {}, b"")] * 2
    assert admin.finish("create_repo", repo_name="second", repo_type="git", clone_uri=address)["state"] == "failed"
    upstream.script = []


def add_waiting_jobs(admin: Api, ann: Api, upstream: Upstream) -> None:
    address = upstream.url.replace("://", f"://{':'.join(UPSTREAM_CREDENTIALS)}@")
    upstream.work.commit({"README.md": "Not pulled yet\n"})
    admin("pull", repoid="mirror")
    admin("pull", repoid="mirror", clone_uri=address)
    admin("create_repo", repo_name="new/mirror", repo_type="git", clone_uri=address)
    ann("fork_repo", repoid="team/notes", fork_name="forks/late", private=True)
    ann("delete_repo", repoid="büro/doomed", forks="delete")
    admin("rescan_repos")
    admin("update_repo", repoid="mirror", enable_statistics=True)


def reads(admin: Api) -> list[tuple[str, str, Json]]:
    """Who calls which method with which arguments."""
    listings = "get_users get_user_groups get_repo_groups get_audit_log".split()
    calls: list[tuple[str, str, Json]] = [("admin", method, {}) for method in listings]
    for caller in ("admin", "ann", "bob"):
        own = "get_user get_api_keys get_repos get_deleted_repos get_locks get_jobs".split()
        calls += [(caller, method, {}) for method in own]
        calls += [(caller, "get_repo", {"repoid": name}) for name in admin.names()]
    for name in ("team/app", "team/notes", "forks/app", "forks/notes", "mirror"):
        calls += [("admin", method, {"repoid": name}) for method in ("get_repo_refs", "get_changesets")]
        calls += [("admin", "get_repo_nodes", {"repoid": name, "root_path": "/"})]
    return [
        *calls,
        ("admin", "get_repo_group", {"repogroupid": "team"}),
        ("admin", "get_kept_tips", {"repoid": "mirror"}),
        ("admin", "get_repo_stats", {"repoid": "team/app"}),
        ("admin", "get_ip", {"userid": "ann"}),
        ("admin", "create_repo_group", REPEATED_CALL),
        ("expiring", "get_repo", {"repoid": "team/notes"}),
        ("inactive", "get_user", {}),
    ]
