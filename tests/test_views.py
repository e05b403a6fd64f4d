"""Feeds, diffs, raw files, archives, and the methods that read history."""

import io
import os
import tarfile
import urllib.parse

import feedparser
import pytest

from support.api import basic, request
from support.services import until
from support.vcs import AUTHOR, Work, run, snapshot

LATIN_1_NAME = os.fsdecode(b"caf\xe9.txt")
FILES = {
    "a dir/c#d%20e.txt": "spaces and marks\n",
    "--config=x.txt": "a dash\n",
    "glob:*[x]?": "a pattern\n",
    LATIN_1_NAME: "not UTF-8\n",
    "page.html": "<script>alert(1)</script>\n",
    "image.svg": "<svg xmlns='http://www.w3.org/2000/svg'/>\n",
    "image.png": b"\x89PNG\0\1",
    "data.bin": b"\0\1\2" * 600_000,
    "run.sh": "#!/bin/sh\n",
}


def quote(name):
    return urllib.parse.quote(os.fsencode(name))


@pytest.fixture
def awkward(admin, vcs, pushed):
    """A repository whose second commit, on `feature/x`, has every awkward thing."""
    work = pushed(admin, "g/r", vcs, enable_downloads=True)
    work.first = work.head()
    work(*(["checkout", "-b"] if vcs == "git" else ["branch"]), "feature/x")
    (work.path / "link").symlink_to("run.sh")
    (work.path / "run.sh").touch(0o755)
    work.commit(FILES)
    (message := work.path.with_suffix(".message")).write_bytes("Grüße <b>&\x1b\n".encode("latin-1"))
    if vcs == "git":
        (work.path / "module").mkdir()
        work("update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},module")
        work("-c", "i18n.commitEncoding=ISO-8859-1", "commit", "--amend", "-F", message)
    else:
        work("commit", "--amend", "-l", message, HGENCODING="latin-1")
    assert work.push(admin.remote("g/r"))[0]
    return work


def test_raw_files_and_nodes(admin, awkward):
    for name, content in FILES.items():
        response = admin.get(f"g/r/raw/feature/x/{quote(name)}")
        assert response.body == (content.encode() if isinstance(content, str) else content), name
        assert "sandbox" in response.headers["Content-Security-Policy"]
    assert admin.get("g/r/raw/feature%2Fx/link").text == "run.sh"

    def served(view, name):
        headers = admin.get(f"g/r/{view}/tip/{quote(name)}").headers
        return headers["Content-Type"], headers["Content-Disposition"]

    text = "text/plain; charset=utf-8"
    assert served("raw", "page.html") == served("raw", "image.svg") == (text, "inline")
    assert served("rawfile", "page.html") == (text, "attachment; filename=page.html")
    assert served("raw", "image.png") == ("image/png", "inline")
    assert served("raw", "data.bin") == ("application/octet-stream", "attachment; filename=data.bin")

    nodes = {
        node["name"]: node["type"] for node in admin("get_repo_nodes", repoid="g/r", revision="feature/x", root_path="")
    }
    files = {name.replace(LATIN_1_NAME, "café.txt") for name in [*FILES, "link", "counter.txt"]}
    assert nodes == dict.fromkeys(files, "file") | dict.fromkeys(
        ["a dir", "module"][: 1 + (awkward.vcs == "git")], "dir"
    )
    assert admin.get(f"g/r/raw/tip/{quote('café.txt')}").text == "not UTF-8\n"
    assert admin("get_repo_nodes", repoid="g/r", revision="tip", root_path="/a dir/") == [
        {"name": "a dir/c#d%20e.txt", "type": "file"}
    ]
    assert "café.txt" in admin("get_changeset", repoid="g/r", raw_id="feature/x")["added"]


def test_archives_unpack_to_the_revision(admin, awkward, folder):
    top = f"g_r-{awkward.head()[:12]}"
    for suffix, kind in [("zip", "zip"), ("tar.gz", "x-gzip"), ("tar.bz2", "x-bzip2")]:
        response, target = admin.get(f"g/r/archive/feature/x.{suffix}"), folder()
        assert response.headers["Content-Type"] == f"application/{kind}", response.body[:300]
        assert response.headers["Content-Disposition"] == f"attachment; filename={top}.{suffix}"
        expected = awkward.files()
        if suffix == "zip":
            target.with_suffix(".zip").write_bytes(response.body)
            run("unzip", "-q", target.with_suffix(".zip"), "-d", target)
            # Zip tools differ in what they make of a name that is not UTF-8.
            [spelling] = (target / top).glob("caf*")
            spelling.rename(target / top / LATIN_1_NAME)
        else:
            tarfile.open(fileobj=io.BytesIO(response.body)).extractall(target)
        if awkward.vcs == "hg":
            (target / top / ".hg_archival.txt").unlink()
        assert [path.name for path in target.iterdir()] == [top] and snapshot(target / top) == expected


def test_a_served_patch_applies(admin, awkward, folder):
    patch, diff = (admin.get(f"g/r/{view}/feature/x").body for view in ("changeset-patch", "changeset-diff"))
    assert diff.startswith(b"diff --git") and diff in patch and diff == admin.get("g/r/raw-changeset/tip").body
    download = admin.get("g/r/changeset-download/tip").headers["Content-Disposition"]
    assert download == f"attachment; filename={awkward.head()[:12]}.diff"

    other = Work.new(awkward.vcs, folder())
    for content in (admin.get(f"g/r/changeset-patch/{awkward.first}").body, patch):
        other(*(["am"] if other.vcs == "git" else ["import", "-"]), stdin=content, HGENCODING="utf-8")
    assert other.files() == awkward.files()
    assert "Grüße <b>" in other("log", "-1" if other.vcs == "git" else "-l1", HGENCODING="utf-8")


@pytest.mark.parametrize("kind", ["atom", "rss"])
def test_feeds_pass_an_independent_parser(admin, awkward, kind):
    response = request(f"{admin.url}/g/r/feed/{kind}")
    feed = feedparser.parse(response.body)
    assert response.headers["Content-Type"] == f"application/{kind}+xml; charset=utf-8" and not feed.bozo
    assert [entry.link for entry in feed.entries] == [
        f"{admin.url}/g/r/changeset/{id}" for id in (awkward.head(), awkward.first)
    ]
    assert feed.entries[0].title.startswith("Grüße") and feed.entries[0].updated_parsed
    assert kind == "atom" or b"&lt;b&gt;" not in response.body.split(b"<description>")[2]
    assert "Grüße" in request(feed.entries[0].link).text

    for name in ("journal", "public_journal"):
        journal = feedparser.parse(request(f"{admin.url}/_admin/{name}/{kind}?api_key={admin.key}").body)
        assert not journal.bozo and journal.entries[0].title == "admin: push in g/r"
    admin("update_repo", repoid="g/r", private=True)
    assert feedparser.parse(request(f"{admin.url}/_admin/public_journal/{kind}").body).entries == []


def test_errors_are_statuses_and_empty_repositories_work(admin, vcs, pushed):
    pushed(admin, "r", vcs, {"dir/file": "x"})
    admin("create_repo", repo_name="empty", repo_type=vcs, enable_downloads=True)
    expected = {"r/archive/tip.zip": 403, "empty": 200, "empty/feed/atom": 200, "empty/feed/rss": 200}
    missing = [
        "nothing/feed/atom",
        "r/feed/json",
        "r/raw/tip/none",
        "r/raw/none/dir/file",
        "r/raw/tip/dir",
        "r/raw/tip/../x",
        "r/raw",
    ]
    missing += [
        "r/changeset-diff/--help",
        f"r/changeset-patch/{'f' * 40}",
        "r/changeset-diff/all()",
        "r/changeset/null",
        "r/other",
    ]
    missing += ["empty/archive/tip.zip", "empty/archive/tip.rar", "empty/raw/tip/x", "empty/changeset-diff/tip"]
    expected |= dict.fromkeys(missing, 404)
    assert {path: admin.get(path).status for path in expected} == expected
    assert admin("get_changesets", repoid="empty") == admin("get_repo_nodes", repoid="empty", root_path="/") == []


def test_keys_open_only_the_listed_views(yard, pushed):
    server = yard.start(
        api_access_controllers_whitelist="\n ChangesetController:changeset_patch,\n FilesController:raw,"
    )
    admin, modern = server.admin, yard.start(dialect="kallithea-0.7")
    pushed(admin, "r", "git", {"f": "x"}, private=True, enable_downloads=True)
    outsider = admin.add_user("outsider")
    views = ["feed/atom", "changeset-patch/tip", "raw/tip/f", "rawfile/tip/f", "changeset-diff/tip", "archive/tip.zip"]

    def statuses(url, query="", headers=None):
        return [request(f"{url}/r/{view}{query}", headers=headers).status for view in views]

    assert statuses(admin.url, f"?api_key={admin.key}") == [200, 200, 200, 403, 403, 403]
    assert statuses(modern.url, f"?api_key={admin.key}") == [200] * 6
    for headers in (basic("admin", admin.key), {"Authorization": f"bearer {admin.key}"}):
        assert statuses(admin.url, headers=headers) == [200] * 6
    assert [statuses(modern.url, query) for query in ("", "?api_key=wrong", f"?api_key={outsider.key}")] == [
        [s] * 6 for s in (401, 403, 404)
    ]
    assert admin.key not in server.log + modern.log and "/r/feed/atom" in server.log


def test_etags_and_the_landing_revision(admin, vcs, pushed):
    work = pushed(admin, "r", vcs, {"f": "old"}, enable_downloads=True)
    old = work.head()
    work.commit({"f": "new", "g": ""})
    work.push(admin.remote("r"))
    tag = admin.get(f"r/raw/{old}/f").headers["ETag"]
    assert [admin.get(f"r/raw/{rev}/f", If_None_Match=tag).status for rev in (old, "tip")] == [304, 200]

    assert admin.get("r/raw/f").text == "new" and admin.get("r/raw/g").text == ""
    admin("update_repo", repoid="r", landing_rev=old[:10])
    assert admin.get("r/raw/f").text == admin.get("r/raw//f").text == "old"
    assert admin.get("r/archive.zip").headers["ETag"] == admin.get("r/changeset-diff").headers["ETag"] == tag
    assert admin("get_repo_nodes", repoid="r", root_path="/") == [{"name": "f", "type": "file"}]


def test_a_worker_keeps_statistics(api, vcs, pushed):
    work = pushed(api, "r", vcs, {"a.C": "12345", "sub/b.c": "123", "Makefile": "1"})
    assert "enable_statistics" in api.error("get_repo_stats", repoid="r")
    api("update_repo", repoid="r", enable_statistics=True)
    until(lambda: api("get_repo_stats", repoid="r")["commits"] == 1, "the first count is stored")
    date = "2020-01-01 12:00:00 +0000"
    (work.path / "a.C").write_text("1")
    work("commit", "-m", "Old", *(["-a"] if vcs == "git" else ["-d", date]), GIT_COMMITTER_DATE=date)
    work.push(api.remote("r"))
    stats = until(lambda: (found := api("get_repo_stats", repoid="r"))["commits"] == 2 and found, "the push is counted")
    assert stats["bytes_by_file_type"] == {"c": 4, "": 1} and stats["commits_by_author"] == {AUTHOR: 2}
    assert stats["commits_by_author_and_week"][AUTHOR]["2019-12-30"] == 1


def test_git_revision_numbers_follow_gits_date_order(admin, pushed):
    work = pushed(admin, "r", "git")
    for day, branch in enumerate(["a", "main", "a", "b", "main", "b"]):
        work.attempt("branch", branch)
        work("checkout", branch)
        work("commit", "--allow-empty", "-m", f"{day}", GIT_COMMITTER_DATE=f"2040-01-0{(day * 5) % 7 + 1}T00:00:00Z")
        if day == 4:
            work("merge", "--no-ff", "a", GIT_COMMITTER_DATE="2040-01-09T00:00:00Z")
        work.push(admin.remote("r"))
        expected = work("rev-list", "--all", "--reverse", "--date-order").split()
        assert [(c["revision"], c["raw_id"]) for c in admin("get_changesets", repoid="r")] == list(enumerate(expected))


@pytest.mark.parametrize("compression", ["zlib", "zstd"])
def test_reading_mercurials_files_directly_agrees_with_mercurial(admin, yard, compression):
    run("hg", "init", "--config", f"format.revlog-compression={compression}", yard.root / "r")
    work = Work("hg", yard.root / "r")
    # Enough data that the revlogs are no longer inline, and have chains of deltas.
    for step in range(4):
        work.commit(
            {f"d{number % 7}/{step}-{os.urandom(30).hex()}": "x" for number in range(1300)}, os.urandom(30_000).hex()
        )
    assert (work.path / ".hg/store/00manifest.d").exists() and (work.path / ".hg/store/00changelog.d").exists()
    admin("rescan_repos", wait=True)
    assert admin("get_repo", repoid="r")["last_changeset"] == admin("get_changesets", repoid="r")[-1]
    for revision in ("1", "tip"):
        nodes = admin("get_repo_nodes", repoid="r", revision=revision, root_path="", ret_type="files")
        assert [node["name"] for node in nodes] == work("manifest", "-r", revision).splitlines()

    # A hidden changeset is left to Mercurial itself.
    hidden = work.head()
    work("update", "2")
    work("--config", "experimental.evolution=all", "debugobsolete", hidden)
    admin("invalidate_cache", repoid="r")
    assert admin("get_repo", repoid="r")["last_changeset"]["revision"] == 2
    assert len(admin("get_repo_nodes", repoid="r", revision="tip", root_path="", ret_type="files")) == 3900
