"""Values mean what people mean, or are refused with the reason."""

from support.api import request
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


def test_a_long_value_is_no_outage_and_is_not_echoed_whole(api, new_upstream):
    _, values = populate(api, new_upstream("git"), new_upstream("git"))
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
