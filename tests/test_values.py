"""Values mean what people mean, or are refused with the reason."""

import os

import pytest

from support.api import request
from support.sshd import Laptop
from support.vcs import Work
from test_roles import RULES, populate

LONG = 55_000


def test_dates_are_not_misread(admin, pushed):
    pushed(admin, "r", "git")
    today = admin("get_changesets", repoid="r")[0]["date"][:10]
    for typed, meant in [("20990131", "2099-01-31T00:00:00"), (4100000000, "2099-12-03T16:53:20")]:
        assert admin("create_api_key", expires=typed)["expires_on"] == meant
        assert admin("get_changesets", repoid="r", start_date=typed) == []
    assert len(admin("get_changesets", repoid="r", start_date=today, end_date=today.replace("-", ""))) == 1
    assert "not a date like 2030-01-31" in admin.error("get_changesets", repoid="r", start_date="31-01-30")


def test_a_long_value_is_no_outage_and_is_not_echoed_whole(api, new_upstream, receiver, folder):
    _, values = populate(api, new_upstream("git"), new_upstream("git"), receiver)
    values.update(first=1, second=2, public_key=Laptop(folder()).public_key)
    refused = 0
    for method in request(f"{api.url}/_admin/api/openrpc.json").json()["methods"]:
        template = RULES[method["name"]][1]
        sound = {k: v.format(role="reader", **values) if isinstance(v, str) else v for k, v in template.items()}
        for argument in [parameter["name"] for parameter in method["params"]] + ["x" * LONG]:
            for value in ("x" * LONG, "9" * LONG, "g/" + "%" * LONG):
                reply = api.reply(method["name"], **{**sound, argument: value})
                if reply["error"]:
                    refused += 1
                    assert len(str(reply)) < 1500, (method["name"], argument[:40], str(reply)[:300])
                    assert reply["error_code"] not in ("unavailable", "internal"), (method["name"], argument, reply)
    assert refused > 500
    assert "at most 255" in api.error("get_repos", name="x" * LONG)

    pages = [
        "?q=",
        "_admin/jobs?state=",
        "_admin/jobs?repo=",
        "",
        "g/r/raw/tip/",
        "g/r/changeset-diff/",
        "g/r/archive/",
    ]
    for page in pages:
        response = api.get(page + "x" * LONG)
        assert response.status < 500 and (response.status == 200 or "x" * 1000 not in response.text), page


def fake_ssh(yard, home):
    """`user@host:path` cannot name a port, so the test's `ssh` runs the remote command here, in `home`."""
    (home / "bin").mkdir(parents=True)
    (home / "bin/ssh").write_text(f'#!/bin/sh\nfor command; do :; done\ncd {home} && exec sh -c "$command"\n')
    (home / "bin/ssh").chmod(0o755)
    yard.search_path = f"{home}/bin:{os.environ['PATH']}"


@pytest.mark.parametrize(
    "address", ["{url}/tool", "{url}/tool.git", "git://127.0.0.1:{closed}/tool", "git@127.0.0.1:tool"]
)
def test_a_git_address_without_repo_type_says_so(yard, folder, closed_port, address):
    fake_ssh(yard, folder())
    admin = yard.start().admin
    admin("create_repo", repo_name="tool", repo_type="git")
    assert "`repo_type`" in admin.error(
        "create_repo", repo_name="m", clone_uri=address.format(url=admin.url, closed=closed_port), wait=True
    )


def test_an_scp_style_address_is_pulled_over_ssh(yard, folder, vcs):
    home = folder()
    fake_ssh(yard, home)
    head = Work.new(vcs, home / "team/tool").commit()
    admin = yard.start().admin
    for name, path in [("relative", "team/tool"), ("absolute", home / "team/tool")]:
        admin("create_repo", repo_name=name, repo_type=vcs, clone_uri=f"git@127.0.0.1:{path}", wait=True)
        assert admin.tip(name) == head and admin("get_repo", repoid=name)["clone_uri"] == f"git@127.0.0.1:{path}"
    by_user = admin.add_user("ann").error("create_repo", repo_name="a", repo_type=vcs, clone_uri="git@127.0.0.1:tool")
    assert "only an administrator" in by_user
