"""Requests as real clients send them."""

import gzip
import json
import random

import pytest

from support.api import request


def post(admin, body, **headers):
    response = request(f"{admin.url}/_admin/api", "POST", body, {k.replace("_", "-"): v for k, v in headers.items()})
    assert response.status == 200 and response.headers["Content-Type"] == "application/json"
    assert b"\n" not in response.body
    return response


def envelope(admin, **members):
    return json.dumps({"id": 1, "api_key": admin.key, "method": "get_user", "args": {}, **members}, indent=1)


def test_any_content_type_encoding_and_framing_works(admin):
    text = envelope(admin)
    replies = [post(admin, text, Content_Type=kind) for kind in ("text/plain", "application/x-www-form-urlencoded")]
    replies += [post(admin, text.replace("\n", "\r\n").encode(c)) for c in ("utf-8-sig", "utf-16", "utf-16-be")]
    replies += [post(admin, iter([text[:9].encode(), text[9:].encode()]))]
    replies += [post(admin, gzip.compress(text.encode()), Content_Encoding="gzip")]
    replies += [post(admin, text.replace("api_key", "auth_token"))]
    replies += [post(admin, envelope(admin, args=empty)) for empty in (None, [], {"userid": None})]
    assert {reply.json()["result"]["username"] for reply in replies} == {"admin"}


@pytest.mark.parametrize("sent", ["12345678901234567890123", "1.50", '"\\u00e9"', "null", '{"a": [1]}'])
def test_the_id_comes_back_unchanged(admin, sent):
    assert post(admin, envelope(admin, id="ID").replace('"ID"', sent)).text.startswith(f'{{"id":{sent},')


def test_values_may_all_be_strings(admin):
    admin("create_repo", repo_name=" r ", repo_type=" GIT ", private="True", enable_downloads="false")
    repo = admin("get_repo", repo="R")
    assert (repo["repo_name"], repo["repo_type"], repo["private"], repo["enable_downloads"]) == (
        "r",
        "git",
        True,
        False,
    )
    assert admin("get_repo", repoid=str(repo["repo_id"])) == admin("get_repo", repoid=repo["repo_id"]) == repo
    assert admin("fork_repo", repoid="r", fork_name="f", wait="TRUE")["repo"]["state"] == "ready"


def test_names_made_of_digits_stay_reachable(api):
    first = api("create_repo", repo_name="first", repo_type="git")["repo"]["repo_id"]
    api("create_repo", repo_name=str(first), repo_type="git")
    api("create_repo", repo_name=2024, repo_type="git")
    names = [api("get_repo", repoid=given)["repo_name"] for given in (first, str(first), 2024, f"_{first}")]
    assert names == ["first", str(first), "2024", "first"]
    api.add_user("2")
    assert [api("get_user", userid=given)["username"] for given in (2, "2")] == ["admin", "2"]


def test_bad_arguments_are_named_and_change_nothing(api, either_yard):
    cases = [
        ({"private": "perhaps"}, "invalid `private`: `perhaps` is neither true nor false"),
        ({"description": ["a"]}, "invalid `description`: it must be text"),
        ({"description": "a\0b"}, "invalid `description`: it holds a NUL"),
        ({"description": "x" * 10_001}, "invalid `description`: it is longer"),
        ({"repo_type": "svn"}, "invalid `repo_type`"),
        ({"repo_name": "a/../b"}, "invalid `repo_name`"),
        ({"repo_name": "a/" * 20 + "b"}, "nested deeper than 20"),
        ({"repo_name": "x" * 256}, "longer than 255"),
        ({"repo_name": "_admin/x"}, "server's own addresses"),
        ({"landing_rev": "what:ever"}, "invalid `landing_rev`"),
        ({"mirror_interval": "soon"}, "invalid `mirror_interval`"),
        ({"mirror_interval": "1h"}, "no `clone_uri` or parent"),
        ({"clone_uri": "/etc"}, "invalid `clone_uri`"),
        ({"owner": "nobody"}, "user `nobody` does not exist"),
        ({"wait": -1}, "invalid `wait`"),
        ({"privat": True}, "Unknown `privat` arg in JSON DATA did you mean `private`"),
    ]
    for args, expected in cases:
        assert expected in api.error("create_repo", **{"repo_name": "new/group/r", "repo_type": "git", **args})
    assert api("get_repos") == api("get_repo_groups") == api("get_audit_log") == []
    assert [path.name for path in either_yard.root.iterdir()] == [".repoyard"]


def test_limits_and_ambiguity_are_refused_clearly(admin):
    cases = [
        (envelope(admin, args={"userid": "x" * (2 << 20)}), "larger than 1 MB"),
        ("[" * 100_000, "nested deeper than 32"),
        (envelope(admin).replace("{}", '{"userid": 1, "userid": 2}'), "`userid` is given twice"),
        (envelope(admin, id="Grüße").replace("\\u00fc", "\xfc").encode("latin-1"), "line 2 is not valid UTF-8"),
    ]
    for body, expected in cases:
        assert expected in post(admin, body).json()["error"]


def test_no_value_of_any_argument_is_a_server_error(api):
    chance = random.Random(1)
    values = ["", " ", "r", "admin", "tip", "-x", "%", "'", "\\", "é" * 300, "../..", "a/b", "1e99", "\ud800", "_1"]
    values += [0, -1, 1, 2, 2**31, 2**63, 1.5, True, [], {}, ["a", "b"], "repository.read", "9999-12-31"]
    api("create_repo", repo_name="r", repo_type="git")
    would_lock_out = {"reset_api_key", "add_user_ip"}
    for method in request(f"{api.url}/_admin/api/openrpc.json").json()["methods"]:
        for _ in range(0 if method["name"] in would_lock_out else 15):
            names = [p["name"] for p in method["params"] if p["required"] or chance.random() < 0.3]
            args = {name: chance.choice(values) for name in names if name != "wait"}
            code = api.reply(method["name"], **args).get("error_code")
            assert code not in ("internal", "unavailable", "invalid_api_key"), (method["name"], args)
