"""The two promises: what a release offered keeps working, and what it stored opens whole."""

import json
import re
import tarfile
from pathlib import Path

import pytest

from released import site, surface
from support.api import Api
from support.services import sql, until
from support.upstream import Upstream
from support.vcs import Work, verify

RELEASES = sorted(path.parent for path in (Path(__file__).parent / "released").glob("*/surface.json"))
# Time moves this on by itself.
MOVING = {"next_run"}
# Wrong results that were corrected since: for which callers, the recorded text and the right one.
CORRECTED = [
    # Only a repository's admins see the upstream's user name.
    ({"ann", "bob"}, "://robot:***@", "://***@"),
]


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def unpack(release, yard, redis):
    """Makes the recording the installation's data, and returns what was recorded with it."""
    database = yard.settings.get("database_url")
    engine = "postgres" if database else "sqlite"
    with tarfile.open(release / f"{engine}.tar.gz") as archive:
        archive.extractall(yard.folder)
    if database:
        sql(database, (yard.folder / "database.sql").read_text())
    yard.settings.update(site.SETTINGS, redis_url=redis.url)
    return json.loads((release / f"{engine}.json").read_text())


def differences(recorded, now, path=""):
    """Where `now` no longer says what was recorded. It may say more."""
    if isinstance(recorded, dict) and isinstance(now, dict):
        for name in recorded.keys() - MOVING:
            yield from differences(recorded[name], now.get(name, "(missing)"), f"{path}.{name}")
    elif isinstance(recorded, list) and isinstance(now, list) and len(recorded) == len(now):
        for index, pair in enumerate(zip(recorded, now, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif recorded != now or type(recorded) is not type(now):
        yield path, recorded, now


def is_corrected(caller, recorded, now):
    return any(caller in who and str(recorded).replace(was, right) == now for who, was, right in CORRECTED)


def test_a_stored_installation_opens_whole(release, either_yard, redis, folder):
    recording = unpack(release, either_yard, redis)
    admin = either_yard.start("api").admin
    for call in recording["replies"]:
        now = Api(admin.url, recording["keys"][call["caller"]]).reply(call["method"], **call["args"])
        changed = [one for one in differences(call["reply"], now) if not is_corrected(call["caller"], *one[1:])]
        assert changed == [], (call["caller"], call["method"], call["args"])

    upstream = Upstream(Work("git", either_yard.folder / "upstream"), tuple(recording["upstream"]))
    try:
        upstream.credentials = site.UPSTREAM_CREDENTIALS
        waiting = admin("get_jobs", state="queued")
        either_yard.start("worker")
        assert [admin.ended(job["job_id"])["state"] for job in waiting] == ["succeeded"] * 7
        [failed] = admin("get_jobs", state="failed", method="create_repo")
        assert admin.ended(admin("retry_job", jobid=failed["job_id"])["job_id"])["state"] == "succeeded"
    finally:
        upstream.close()
    assert {admin.tip(name) for name in ("mirror", "new/mirror", "second")} == {upstream.work.head()}
    assert admin.tip("forks/late") == admin.tip("team/notes") and "büro/doomed" not in admin.names()

    [kept] = admin("get_kept_tips", repoid="mirror")
    admin("restore_kept_tip", repoid="mirror", raw_id=kept["raw_id"], name="rescued")
    assert admin.get("mirror/raw/rescued/README.md").text == "To be rewritten\n"
    Api(admin.url, recording["keys"]["bob"])("restore_repo", repoid="team/old", name="old")
    assert admin.get("old/raw/tip/README").text == "This is team/old.\n"

    ann = Api(admin.url, site.PASSWORD, "ann")
    assert "locked by user `ann`" in Work.new("git", folder()).pull(admin.remote("team/app"))[1]
    for name, vcs in [("team/app", "git"), ("team/notes", "hg")]:
        work = Work.clone(vcs, ann.remote(name), folder())
        head = work.commit()
        assert work.push(ann.remote(name))[0] and admin.tip(name) == head
    assert "already exist" in admin.error("create_user", username="new", email="ann.too@example.com")
    assert admin("create_user", username="new", email="new@example.com")["user"]["user_id"] > 5

    until(lambda: not admin("get_jobs", state="queued") and not admin("get_jobs", state="running"), "all jobs end")
    assert admin("get_jobs", state="failed") == []
    for repo in admin("get_repos"):
        verify(repo["repo_type"], either_yard.root / repo["repo_name"])
    report = admin("rescan_repos", wait=True)
    assert report["added"] == report["missing"] == report["skipped"] == []


def test_methods_flags_routes_and_metrics_remain(release, yard, redis):
    unpack(release, yard, redis)
    admin = yard.start("api").admin
    recorded = json.loads((release / "surface.json").read_text())
    now = surface.describe(yard, admin)

    for name, method in recorded["methods"].items():
        current = now["methods"][name]
        assert set(current["required"]) <= set(method["required"]), name
        for argument, types in method["arguments"].items():
            assert set(types) <= set(current["arguments"].get(argument, [])), (name, argument)
        for part in ("aliases", "result", "job_result"):
            assert set(method[part]) <= set(current[part]), (name, part)
    for command, flags in recorded["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command
    for part in ("routes", "metrics"):
        assert recorded[part].items() <= now[part].items()


def test_every_setting_is_still_understood(release, yard):
    example = (release / "repoyard.toml").read_text()
    settings = re.findall(r"^#?(\w+ = .*)$", example, re.M)
    assert len(settings) > 25
    (yard.folder / "repoyard.toml").write_text("\n".join(settings))
    # These two would lead out of the test. A value from the file is checked only if no variable replaces it.
    elsewhere = {"database_url": f"sqlite:{yard.folder}/database", "redis_url": ""}
    output = yard.command("doctor", listen=None, admin_key=None, upstream_allow=None, **elsewhere).stdout
    assert re.search(r"^ok +settings", output), output
