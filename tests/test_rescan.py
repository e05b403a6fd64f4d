"""Comparing the root with the database."""

import shutil

from support.api import request
from support.installation import TARGET, Installation
from support.services import unprivileged, unprivileged_folder
from support.vcs import Work, run


def rescan(admin, **args):
    return admin("rescan_repos", wait=True, **args)


def test_new_repositories_are_adopted_and_the_rest_explained(api, either_yard):
    root = either_yard.root
    hg = Work.new("hg", root / "g/sub/mercurial")
    hg.commit()
    for name in ["g/git", "g/GIT", "G/other", "rm__20200101_000000_0__old", "has space", ".hidden"]:
        run("git", "init", "--bare", root / name)
    Work.new("git", root / "working")
    (root / "g/loop").symlink_to(root)
    (root / "self").symlink_to("self")

    dry = rescan(api, dry_run=True)
    assert api.names() == [] and api("get_repo_groups") == []
    result = rescan(api)
    assert {**dry, "dry_run": False} == result and result["added"] == ["G/other"]
    shutil.rmtree(root / "G")
    api("delete_repo", repoid="G/other")
    api("delete_repo_group", repogroupid="G")

    result = rescan(api)
    assert result["added"] == ["g/GIT", "g/sub/mercurial"] and api.tip("g/sub/mercurial") == hg.head()
    reasons = {skipped["path"]: skipped["reason"] for skipped in result["skipped"]}
    expected = {"g/git": "clashes", "g/loop": "link", "self": "link", "working": "working copy", "has space": "name"}
    assert set(reasons) == {*expected, "rm__20200101_000000_0__old"}
    assert all(word in reasons[path] for path, word in expected.items()), reasons

    newer = hg.commit()
    assert rescan(api)["added"] == [] and api.tip("g/sub/mercurial") == newer


def test_missing_repositories_are_removed_only_on_request(api, either_yard, tmp_path):
    api.add_user("ann")
    api("create_repo", repo_name="r", repo_type="git")
    api.grant("r", "ann", "write")
    before = api("get_repo", repoid="r")
    (either_yard.root / "r").rename(tmp_path / "away")
    assert [rescan(api)[key] for key in ("missing", "removed")] == [["r"], []]
    assert rescan(api, remove_obsolete=True, dry_run=True)["removed"] == api.names() == ["r"]
    assert rescan(api, remove_obsolete=True)["removed"] == ["r"] and api.names() == []

    assert "put its folder back" in api.error("restore_repo", repoid="r")
    (tmp_path / "away").rename(either_yard.root / "r")
    api("restore_repo", repoid="r")
    assert api("get_repo", repoid="r") == before


def test_an_unmounted_root_is_neither_written_nor_believed(admin, yard, tmp_path):
    admin("create_repo", repo_name="r", repo_type="git")
    yard.root.rename(tmp_path / "disk")
    yard.root.mkdir()
    restarted = yard.start().admin
    calls = [
        ("rescan_repos", {"remove_obsolete": True}),
        ("create_repo", {"repo_name": "new"}),
        ("delete_repo", {"repoid": "r"}),
    ]
    for method, args in calls:
        assert "is the disk mounted?" in restarted.error(method, **args)
    assert request(f"{restarted.url}/readyz").status == 503 and request(f"{restarted.url}/healthz").status == 200
    assert list(yard.root.iterdir()) == [] and admin.names() == ["r"]

    (tmp_path / "disk").rename(yard.root)
    assert request(f"{restarted.url}/readyz").status == 200


def test_an_unreadable_folder_is_not_a_missing_one():
    # Root can read anything, so this server runs as someone else.
    home = unprivileged_folder()
    shutil.copy(TARGET / "debug/repoyard", home)
    with Installation(home, home) as yard:
        yard.popen_options = unprivileged()
        admin = yard.start().admin
        for name in ["closed/inner", "shut"]:
            admin("create_repo", repo_name=name, repo_type="git")
            (yard.root / name.split("/")[0]).chmod(0)
        result = rescan(admin, remove_obsolete=True)
        for name in ["closed", "shut"]:
            (yard.root / name).chmod(0o700)
        assert result["removed"] == result["missing"] == [] and len(admin.names()) == 2
        assert [(s["path"], "Permission denied" in s["reason"]) for s in result["skipped"]] == [
            ("closed", True),
            ("shut", True),
        ]
    shutil.rmtree(home)


def test_a_corrupt_repository_breaks_no_listing_and_can_be_deleted(admin, yard, vcs, pushed):
    pushed(admin, "broken", vcs)
    pushed(admin, "sound", vcs)
    damaged = "refs/heads/main" if vcs == "git" else ".hg/store/00changelog.i"
    (yard.root / "broken" / damaged).write_text("1" * 40 + "\n")

    result = rescan(admin, remove_obsolete=True)
    assert [skipped["path"] for skipped in result["skipped"]] == ["broken"] and result["removed"] == []
    assert admin.names() == ["broken", "sound"] and admin("get_repo", repoid="broken")
    error = admin.error("get_changesets", repoid="broken")
    assert error.startswith("storage_failed") and str(yard.root) not in error
    assert admin.get("broken").status == 200
    admin("delete_repo", repoid="broken")
    assert admin.names() == ["sound"]
