"""Every method, called as each role. A method that is missing from the table fails the run."""

import pytest

from support.api import Api, request
from support.sshd import Laptop
from support.vcs import Work

ROLES = ["anonymous", "outsider", "reader", "writer", "repo_admin", "site_admin"]
REPO, GROUP, TEAM = {"repoid": "g/r"}, {"repogroupid": "g"}, {"usergroupid": "team"}
OTHER = {"userid": "other"}

# Each method's lowest role that may call it, and its arguments. `{role}` keeps the roles' calls apart.
RULES = {
    "get_repo": ("reader", REPO),
    "get_repos": ("outsider", {}),
    "create_repo": ("outsider", {"repo_name": "new-{role}", "repo_type": "git"}),
    "update_repo": ("repo_admin", {**REPO, "description": "{role}"}),
    "fork_repo": ("reader", {**REPO, "fork_name": "fork-{role}", "wait": True}),
    "invalidate_cache": ("writer", REPO),
    "follow_repo": ("reader", REPO),
    "unfollow_repo": ("reader", REPO),
    "delete_repo": ("repo_admin", {"repoid": "g/doomed-{role}"}),
    "get_deleted_repos": ("outsider", {}),
    "restore_repo": ("repo_admin", {"repoid": "g/doomed-{role}"}),
    "purge_repo": ("site_admin", {"repoid": "trashed"}),
    "maintain_repo": ("site_admin", {**REPO, "wait": True}),
    "pull": ("site_admin", {**REPO, "wait": True}),
    "rescan_repos": ("site_admin", {"wait": True}),
    "pull_mirror": ("repo_admin", {**REPO, "wait": True}),
    "get_pulls": ("repo_admin", REPO),
    "set_repo_member": ("repo_admin", {**REPO, **OTHER, "perm": "repository.write"}),
    "remove_repo_member": ("repo_admin", {**REPO, **OTHER}),
    "create_subgroup": ("repo_admin", {**GROUP, "group_name": "sub-{role}"}),
    "edit_repo_group": ("repo_admin", {**GROUP, "description": "{role}"}),
    "transfer_repo_group": ("site_admin", {**GROUP, "owner": "admin"}),
    "update_profile": ("outsider", {"firstname": "{role}"}),
    "create_webhook": ("repo_admin", {**REPO, "url": "{receiver}", "events": "mirror"}),
    "get_webhooks": ("repo_admin", REPO),
    "get_webhook_deliveries": ("repo_admin", {"webhook_id": 1}),
    "resend_webhook_delivery": ("repo_admin", {"webhook_id": 1, "delivery_id": 1}),
    "delete_webhook": ("repo_admin", {"webhook_id": "{second}"}),
    "create_pull_hook": ("repo_admin", REPO),
    "get_pull_hooks": ("repo_admin", REPO),
    "delete_pull_hook": ("repo_admin", {**REPO, "pull_hook_id": "{first}"}),
    "create_push_mirror": ("repo_admin", {**REPO, "push_uri": "{copy}-{role}"}),
    "add_ssh_key": ("outsider", {"key": "{public_key}"}),
    "get_ssh_keys": ("outsider", {}),
    "remove_ssh_key": ("site_admin", {**OTHER, "key_id": 1}),
    "sync_ldap": ("site_admin", {"dry_run": True, "wait": True}),
    "get_push_mirrors": ("repo_admin", REPO),
    "push_to_mirrors": ("repo_admin", {**REPO, "wait": True}),
    "delete_push_mirror": ("repo_admin", {**REPO, "push_mirror_id": "{first}"}),
    "set_branch_rule": ("repo_admin", {**REPO, "pattern": "{role}"}),
    "get_branch_rules": ("reader", REPO),
    "delete_branch_rule": ("repo_admin", {**REPO, "pattern": "{role}"}),
    "get_kept_tips": ("repo_admin", REPO),
    "restore_kept_tip": ("repo_admin", {**REPO, "raw_id": "{kept}", "name": "{role}"}),
    "drop_kept_tip": ("repo_admin", {"repoid": "g/doomed-{role}", "raw_id": "{kept}"}),
    "get_repo_nodes": ("site_admin", {**REPO, "revision": "tip", "root_path": "/"}),
    "get_repo_refs": ("reader", REPO),
    "get_changesets": ("reader", REPO),
    "get_changeset": ("reader", {**REPO, "raw_id": "tip"}),
    "get_repo_stats": ("reader", REPO),
    "lock": ("writer", {**REPO, "locked": False}),
    "get_locks": ("site_admin", OTHER),
    "get_job": ("site_admin", {"jobid": "{job}"}),
    "get_jobs": ("reader", REPO),
    "retry_job": ("site_admin", {"jobid": "{job}"}),
    "cancel_job": ("site_admin", {"jobid": "{job}"}),
    "get_workers": ("site_admin", {}),
    "get_repo_group": ("site_admin", GROUP),
    "get_repo_groups": ("site_admin", {}),
    "create_repo_group": ("site_admin", {"group_name": "h"}),
    "update_repo_group": ("site_admin", {**GROUP, "description": "new"}),
    "delete_repo_group": ("site_admin", {"repogroupid": "h"}),
    "grant_user_permission": ("site_admin", {**REPO, **OTHER, "perm": "repository.read"}),
    "revoke_user_permission": ("site_admin", {**REPO, **OTHER}),
    "grant_user_group_permission": ("site_admin", {**REPO, **TEAM, "perm": "repository.read"}),
    "revoke_user_group_permission": ("site_admin", {**REPO, **TEAM}),
    "grant_user_permission_to_repo_group": ("repo_admin", {**GROUP, **OTHER, "perm": "group.read"}),
    "revoke_user_permission_from_repo_group": ("repo_admin", {**GROUP, **OTHER}),
    "grant_user_group_permission_to_repo_group": ("repo_admin", {**GROUP, **TEAM, "perm": "group.read"}),
    "revoke_user_group_permission_from_repo_group": ("repo_admin", {**GROUP, **TEAM}),
    "set_global_permissions": ("site_admin", {**OTHER, "fork_repo": False}),
    "get_default_permissions": ("site_admin", {}),
    "set_default_permissions": ("site_admin", {"private": False}),
    "get_user": ("site_admin", OTHER),
    "get_users": ("site_admin", {}),
    "create_user": ("site_admin", {"username": "new", "email": "new@example.com"}),
    "update_user": ("site_admin", {"userid": "{role}", "admin": True}),
    "delete_user": ("site_admin", {"userid": "new"}),
    "get_api_keys": ("site_admin", OTHER),
    "create_api_key": ("site_admin", OTHER),
    "revoke_api_key": ("site_admin", {**OTHER, "key_id": "{key}"}),
    "reset_api_key": ("site_admin", OTHER),
    "change_password": ("outsider", {"new_password": "a password"}),
    "add_user_email": ("site_admin", {**OTHER, "email": "second@example.com"}),
    "remove_user_email": ("site_admin", {**OTHER, "email": "second@example.com"}),
    "get_ip": ("site_admin", {}),
    "add_user_ip": ("site_admin", {**OTHER, "ip_addr": "10.0.0.0/8"}),
    "remove_user_ip": ("site_admin", {**OTHER, "ip_addr": "10.0.0.0/8"}),
    "get_user_group": ("site_admin", TEAM),
    "get_user_groups": ("site_admin", {}),
    "create_user_group": ("site_admin", {"group_name": "crew"}),
    "update_user_group": ("site_admin", {**TEAM, "description": "new"}),
    "delete_user_group": ("site_admin", {"usergroupid": "crew"}),
    "add_user_to_user_group": ("site_admin", {**TEAM, **OTHER}),
    "remove_user_from_user_group": ("site_admin", {**TEAM, **OTHER}),
    "get_server_info": ("site_admin", {}),
    "get_audit_log": ("site_admin", {}),
}
# Where the other dialects differ.
OPENED_BY_KALLITHEA = {
    "get_repo_nodes": "reader",
    "grant_user_group_permission": "repo_admin",
    "revoke_user_group_permission": "repo_admin",
    "get_user_group": "outsider",
    "get_user_groups": "outsider",
}
OPEN_IN_RHODECODE = {
    "create_repo",
    "get_jobs",
    "change_password",
    "update_profile",
    "create_subgroup",
    "edit_repo_group",
}
OPEN_IN_RHODECODE |= {
    "add_ssh_key",
    "get_ssh_keys",
    "pull_mirror",
    "get_pulls",
    "set_repo_member",
    "remove_repo_member",
}
OPEN_IN_RHODECODE |= {method for method in RULES if any(word in method for word in ("hook", "push", "branch_rule"))}


def lowest_role(method, dialect):
    if dialect == "rhodecode-1.4" and method not in OPEN_IN_RHODECODE:
        return "site_admin"
    return OPENED_BY_KALLITHEA.get(method, RULES[method][0]) if dialect.startswith("kallithea") else RULES[method][0]


def populate(admin, upstream, stalled, receiver):
    callers = {role: admin.add_user(role, admin=role == "site_admin") for role in ROLES[1:]}
    admin.add_user("other")
    admin("create_user_group", group_name="team")
    admin("create_repo_group", group_name="g")
    upstream.work("branch", "doomed")
    mirror = {"repo_type": "git", "private": True, "enable_statistics": True, "wait": True}
    admin("create_repo", repo_name="g/r", clone_uri=upstream.url, **mirror)
    for name in [*(f"g/doomed-{role}" for role in ROLES), "trashed"]:
        admin("create_repo", repo_name=name, clone_uri=upstream.url, **mirror)
    admin("delete_repo", repoid="trashed")
    upstream.work("branch", "-D", "doomed")
    for name in admin.names():
        admin("pull", repoid=name, wait=True)
    for role, level in [("reader", "read"), ("writer", "write"), ("repo_admin", "admin")]:
        grant = {"userid": role, "perm": f"group.{level}", "apply_to_children": "all"}
        admin("grant_user_permission_to_repo_group", **GROUP, **grant)

    admin("create_webhook", **REPO, url=receiver.url, events="repo")
    for name in ("q", "r"):
        admin("update_repo", repoid=1, name=name)
    for role in ROLES[-2:]:
        admin("create_repo", repo_name=f"copy-{role}", repo_type="git")

    stalled.stall()
    job = admin("create_repo", repo_name="slow", repo_type="git", clone_uri=stalled.url, wait=False)["job_id"]
    admin("cancel_job", jobid=job)
    values = {"job": job, "kept": upstream.work.head(), "key": admin("create_api_key", **OTHER)["key_id"]}
    values |= {"receiver": receiver.url, "copy": admin.remote("copy")}
    return {"anonymous": Api(admin.url, ""), **callers}, values


@pytest.mark.parametrize("dialect", ["standard", "kallithea-0.7", "rhodecode-1.4"])
def test_each_method_admits_exactly_its_roles(either_yard, new_upstream, receiver, slapd, dialect):
    slapd.add_people("someone")
    admin = either_yard.start(dialect=dialect, **slapd.settings).admin
    registered = request(f"{admin.url}/_admin/api/openrpc.json").json()["methods"]
    assert {method["name"] for method in registered} == set(RULES)
    callers, values = populate(admin, new_upstream("git"), new_upstream("git"), receiver)
    public_keys = {role: Laptop(either_yard.folder / role).public_key for role in ROLES}
    admin("add_ssh_key", **OTHER, key=Laptop(either_yard.folder / "other").public_key)

    for method, (_, template) in RULES.items():
        for role in ROLES:
            # The two roles that may delete something each delete the one that they made.
            values["first"] = 2 if role == "site_admin" else 1
            values["public_key"] = public_keys[role]
            values["second"] = values["first"] + 1
            args = {k: v.format(role=role, **values) if isinstance(v, str) else v for k, v in template.items()}
            last_change = admin("get_audit_log", limit=1)
            reply = callers[role].reply(method, **args)
            if ROLES.index(role) >= ROLES.index(lowest_role(method, dialect)):
                assert reply["error"] is None and reply["result"] is not None, (method, role, reply)
                if method == "create_push_mirror":
                    # Its first push must not reach the audit log during a later check.
                    admin("push_to_mirrors", **REPO, wait=True)
            else:
                assert reply["result"] is None, (method, role, reply)
                assert reply.get("error_code", "not_found") in ("invalid_api_key", "forbidden", "not_found"), reply
                assert admin("get_audit_log", limit=1) == last_change, (method, role)


def test_each_role_has_the_same_rights_over_ssh(yard, sshd, vcs, laptop_of, folder):
    admin = yard.start().admin
    admin("create_repo", repo_name="g/r", repo_type=vcs, private=True)
    users = {role: admin.add_user(role, admin=role == "site_admin") for role in ROLES[1:]}
    for role, level in [("reader", "read"), ("writer", "write"), ("repo_admin", "admin")]:
        admin.grant("g/r", role, level)
    laptops = {"anonymous": Laptop(folder()), **{role: laptop_of(user) for role, user in users.items()}}
    work, url = Work.new(vcs, folder()), f"{sshd.origin}/g/r"
    for rank, role in enumerate(ROLES):
        head = work.commit()
        assert laptops[role].attempt(vcs, "clone", url, folder())[0] == (rank >= ROLES.index("reader")), role
        assert laptops[role].push(work, url)[0] == (rank >= ROLES.index("writer")), role
        assert (admin("get_repo", **REPO)["last_changeset"]["raw_id"] == head) == (rank >= ROLES.index("writer"))
    hidden, missing = (laptops["outsider"].attempt(vcs, "clone", url + end, folder())[1] for end in ("", "x"))
    assert "No such repository" in hidden and hidden.splitlines()[1:] == missing.splitlines()[1:]


@pytest.mark.parametrize("dialect", ["standard", "kallithea-0.7", "rhodecode-1.4"])
def test_hidden_and_missing_repositories_answer_alike(yard, dialect):
    admin = yard.start(dialect=dialect).admin
    outsider, methods = admin.add_user("outsider"), {m: a for m, (_, a) in RULES.items() if "repoid" in a}
    methods = {
        m: {k: 1 if k.endswith("_id") and k != "raw_id" else v for k, v in a.items()} for m, a in methods.items()
    }

    def replies():
        return {method: outsider.reply(method, **{**args, "repoid": "secret"}) for method, args in methods.items()}

    missing = replies()
    admin("create_repo", repo_name="secret", repo_type="git", private=True)
    assert replies() == missing
    assert "secret" not in outsider.get("").text


def test_hidden_things_show_nowhere(api):
    owner, reader = api.add_user("owner"), api.add_user("reader")
    owner("create_repo", repo_name="secret", repo_type="git", private=True)
    job = owner.finish("fork_repo", repoid="secret", fork_name="open")
    assert api("get_repo", repoid="open")["fork_of"] == "secret"

    seen = [reader("get_repo", repoid="open"), reader("get_repos"), reader("get_user"), reader("get_jobs")]
    assert "secret" not in str(seen) and owner.key not in str(seen)
    assert reader.error("get_job", jobid=job["job_id"]) == f"not_found: job `{job['job_id']}` does not exist"
    assert reader("get_user")["api_key"] == reader.key == api("get_user", userid="reader")["api_key"]
