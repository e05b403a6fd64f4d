"""Reading a repository in the console, at Kallithea's addresses."""

import hashlib
import html
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.api import Api, request
from support.console import Visitor
from support.spy import Spy
from support.vcs import Work, run

SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"><script>document.title="ran"</script></svg>'
README = "# The tool\n\nSee [the guide](docs/guide.md). ![Logo](logo.svg) ![Badge](https://example.com/b.svg)<script>x</script>"


def page(user, path):
    response = user.get(path)
    assert response.status == 200, (path, response.status, response.text[:300])
    return response.text


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


def listed(markup):
    """The changesets of a list, in its order."""
    return re.findall(r'<div class="clip">.*?/changeset/(\w{40})', markup)


def start_branch(work, name):
    work(*(["checkout", "-b"] if work.vcs == "git" else ["branch"]), name)


@pytest.fixture
def project(admin, vcs, pushed):
    """Three changesets on the default branch, and one on `feature/x`, which left after the second and is the newest."""
    files = {"README.md": README, "logo.svg": SVG, "docs/guide.md": "## Use\n", "src/Main_File.c": "int a;\nint b;\n"}
    work = pushed(admin, "g/r", vcs, files)
    ids = [work.head(), work.commit({"src/Main_File.c": "int a;\n// two\nint b;\n"}, "Second")]
    ids.append(work.commit({"NEWS": "third\n"}, "Third"))
    work("checkout", ids[1])
    start_branch(work, "feature/x")
    ids.append(work.commit({"feature.txt": "new\n"}, "Feature"))
    assert work.push(admin.remote("g/r"))[0]
    return work, ids


def test_files_are_shown_as_the_tool_shows_them(admin, project):
    work, ids = project
    summary = page(admin, "g/r")
    assert "NEWS" in summary and "feature.txt" not in summary
    assert '<h1 id="doc-the-tool">' in summary and "<script>x" not in summary and "example.com/b.svg" not in summary
    assert f'href="/g/r/files/{work.branch}/docs/guide.md?rendered"' in summary
    assert '<h2 id="doc-use">' in page(admin, f"g/r/files/{work.branch}/docs/guide.md?rendered")
    logo = f"g/r/raw/{ids[2]}/logo.svg"
    assert f'src="/{logo}"' in summary and "text/plain" in admin.get(logo, Accept="text/html").headers["Content-Type"]

    assert "feature.txt" in page(admin, "_1/files/feature/x") and "Main_File.c" in page(admin, "_1/files/feature/x/src")
    source = page(admin, "g/r/files/tip/src/Main_File.c")
    assert re.search(r'<tr id="L2">.*?<span class="c">// two</span>', source)
    annotation = page(admin, f"g/r/annotate/{ids[2]}/src/Main_File.c")
    assert re.findall(r'class="origin".*?/changeset/(\w+)', annotation) == [ids[0], ids[1], ids[0]]
    for path in ("src/Main_File.c", "src"):
        assert listed(page(admin, f"g/r/changelog/{work.branch}/{path}")) == [ids[1], ids[0]]
    assert [admin.get(f"g/r/{path}").status for path in ("files/tip/none", "files/none/NEWS/x", "nothing")] == [404] * 3


def test_the_changelog_is_paged_and_filtered(admin, project, vcs):
    work, ids = project
    everything = [changeset["raw_id"] for changeset in admin("get_changesets", repoid="g/r", reverse=True)]
    pages = [page(admin, f"g/r/changelog?size=3&page={number}") for number in (1, 2, 3)]
    assert [id for one in pages for id in listed(one)] == everything
    assert ['rel="next"' in one for one in pages] == [True, False, False] and 'class="dot lane1"' in pages[0]
    assert listed(page(admin, f"g/r/changelog?branch={work.branch}&size=2&page=2")) == [ids[0]]
    assert listed(page(admin, "g/r/changelog?branch=feature/x")) == [ids[3], *([ids[1], ids[0]] * (vcs == "git"))]
    assert "feature/x" in page(admin, "g/r/refs?q=FEAT") and admin.get("g/r/changelog?branch=none").status == 404


def test_changesets_ranges_and_comparisons(admin, project, vcs, folder):
    work, ids = project
    one = page(admin, f"g/r/changeset/{ids[1][:12]}")
    assert f'id="C-{ids[1][:12]}-{hashlib.md5(b"src/Main_File.c").hexdigest()[:12]}"' in one
    assert "1 file +1 −0" in words(one) and f"/changeset/{ids[0]}" in one
    assert "4 files +" in words(page(admin, f"g/r/changeset/{ids[0]}"))
    several = page(admin, f"g/r/changeset/{ids[1]}...{ids[2]}")
    assert listed(several) == [ids[2], ids[1]] and "2 files +2 −0" in words(several)
    assert admin.get(f"g/r/changeset/{ids[2]}...{ids[3]}").status == 400

    sides = f"g/r/compare/branch@{work.branch}...branch@feature/x"
    assert listed(page(admin, sides)) == [ids[3]] and "1 ahead, 1 behind" in words(page(admin, sides))
    assert "2 files +1 −1" in words(page(admin, sides)) and "1 file +1 −0" in words(page(admin, f"{sides}?merge=1"))
    jenkins = page(admin, f"g/r/diff/src/Main_File.c?diff2={ids[2]}&diff1={ids[0]}&diff=diff+to+revision")
    assert "+// two" in jenkins and "NEWS" not in jenkins

    work("checkout", ids[2])
    for view in ("diff", "patch"):
        copy = Work.clone(vcs, work.path, folder())
        copy("checkout", ids[0])
        text = admin.get(f"g/r/changeset-{view}/{ids[1]}...{ids[2]}").body
        commands = {"git": {"diff": ["apply"], "patch": ["am"]}, "hg": {view: ["import", "--no-commit", "-f", "-"]}}
        copy(*commands[vcs][view], stdin=text)
        assert copy.files() == work.files()


def test_a_fork_is_compared_with_its_parent_by_those_who_may_read_both(admin, project):
    work, ids = project
    admin("fork_repo", repoid="g/r", fork_name="mine", private=True, wait=True)
    work("checkout", work.branch)
    ahead = work.commit({"mine.txt": "secret\n"})
    assert work.push(admin.remote("mine"))[0]
    link = re.search(r'href="/(g/r/compare[^"]*)"', page(admin, "mine"))[1]
    assert listed(page(admin, link)) == [ahead] and f"/mine/files/{ahead}/mine.txt" in page(admin, link)
    reader = admin.add_user("reader")
    assert reader.get(link).status == reader.get(f"g/r/changeset/{ahead}").status == 404
    assert "mine" not in words(page(reader, "g/r/forks"))


ADDRESSES = """
    summary files files/tip files/tip/src/ files/{0}/NEWS annotate/{0}/NEWS files/{0}/NEWS?annotate=1 changelog
    changelog/{0}/NEWS changeset/{0} changeset/tip changeset/{0}...{0} compare compare/rev@{0}...rev@tip refs branches
    tags diff/NEWS?diff1={0}&diff2=tip diff-2way/NEWS?diff2={0} diff/NEWS?diff2={0}&diff=raw history/{0}/NEWS
    authors/{0}/NEWS edit/{0}/NEWS changelog_details/{0} forks fork followers statistics settings settings/permissions
    settings/advanced settings/remote settings/fields settings/statistics changeset-diff/{0}...{0}"""
OF_THE_SITE = """
    my_account my_account/api_keys my_account/repos my_account/watched my_account/perms journal public_journal
    create_repository repos repos/g/r users users/new users/2/edit users/2/edit/ips user_groups repo_groups
    repo_groups/new repo_groups/g/edit repo_groups/g/edit/permissions permissions permissions/ips defaults settings
    settings/mapping"""


def test_kallitheas_addresses_lead_somewhere_but_not_for_a_stranger(admin, project):
    admin("update_repo", repoid="g/r", private=True)
    boss, stranger = Visitor(admin.url), Visitor(admin.url)
    boss.sign_in(api_key=admin.key)
    stranger.sign_in(api_key=admin.add_user("stranger").key)
    paths = [f"{top}/{path}" for top in ("g/r", "_1") for path in ADDRESSES.format(project[1][2]).split()]
    for path in [*paths, "g/settings", *(f"_admin/{path}" for path in OF_THE_SITE.split())]:
        assert boss.follow(path).status == 200, path
        seen = stranger.follow(path)
        assert seen.status == 404 or path not in paths, path
        assert 'href="/g/r' not in seen.text and "admin@" not in seen.text, path
    for path in ("users", "users/2/edit", "user_groups", "repo_groups/g/edit", "permissions", "settings/mapping"):
        assert stranger.follow(f"_admin/{path}").status == 403, path
    assert all("/_admin/login" in Visitor(admin.url).send(path).headers["Location"] for path in paths)


def test_hidden_changesets_are_on_no_page(admin, yard, pushed):
    work = pushed(admin, "r", "hg", {"f": "public\n"})
    public, secret = work.head(), work.commit({"f": "hush\n"}, "Hush")
    run("hg", "pull", work.path, cwd=yard.root / "r")
    run("hg", "phase", "--secret", "--force", secret, cwd=yard.root / "r")
    for path in ("", "changelog", "changelog/tip/f", "annotate/tip/f", "changeset/0...0", "compare?from=0&to=tip"):
        seen = page(admin, f"r/{path}")
        assert public in seen and secret not in seen and "hush" not in seen.lower(), path
    for path in ("files/{}/f", "changeset/0...{}", "compare?to={}", "diff/f?diff1={}", "changelog?branch={}"):
        assert admin.get("r/" + path.format(secret)).status == 404, path


def test_large_and_odd_files_say_what_was_left_out(admin, vcs, pushed):
    odd = {
        "huge.txt": ("a line of text\n" * 200_000, "It goes on after line 10000"),
        "blob.bin": (b"\0\1\2", "This file is binary"),
        "app.min.js": ("var a=1;" * 20_000, "Lines are cut after 2000 characters"),
        "latin.txt": (b"caf\xe9\n", "read as Latin-1"),
        "wide.txt": ("Grüße\r\n".encode("utf-16"), "Grüße"),
        ".a b/Ü#?%.txt": ("odd name\n", "odd name"),
    }
    many = {f"many/{number}": "x\n" for number in range(1100)}
    pushed(admin, "r", vcs, {name: content for name, (content, _) in odd.items()} | many)
    for name, (_, said) in odd.items():
        for view in ("files", "annotate"):
            seen = page(admin, f"r/{view}/tip/{''.join(f'%{byte:02x}' for byte in name.encode())}")
            assert said in words(seen) and len(seen) < 2_000_000, (view, name)
    assert "100 of its 1100 entries" in page(admin, "r/files/tip/many?page=3")
    diff = page(admin, "r/changeset/tip")
    assert (
        "606 more files are counted but not listed" in diff and "lines are left out" in diff and len(diff) < 2_000_000
    )


def test_a_crawler_holds_up_neither_users_nor_clones(yard, pushed, folder):
    spy = Spy(yard)
    yard.wrapper = [shutil.which("taskset"), "-c", "0"]
    admin = yard.start(max_transfers=2, url_prefix="/code").admin
    work = pushed(admin, "r", "git")
    assert "Disallow: /*/annotate" in request(admin.url.removesuffix("/code") + "/robots.txt").text
    for word in ("blame", "log"):
        spy.hold(word)
    with ThreadPoolExecutor(8) as pool:
        crawled = [f"{admin.url}/r/{path}" for path in ["annotate/tip/counter.txt", "changeset-diff/tip"] * 4]
        replies = pool.map(request, crawled)
        spy.wait_until_held()
        assert Work.clone("git", admin.remote("r"), folder()).head() == work.head()
        assert page(admin, "r/changeset/tip") and request(f"{admin.url}/r").status == 200
        assert (spy.count("blame"), spy.count("log")) == (1, 1)
        for word in ("blame", "log"):
            spy.release(word)
        assert {reply.status for reply in replies} <= {200, 503}


def test_a_new_user_makes_reads_and_shares_a_repository(admin, browser, folder):
    ann, bob, eve = (admin.add_user(name) for name in ("ann", "bob", "eve"))
    browser.sign_in(ann)
    browser.press("New repository")
    browser.fill(".create_repo", repo_name="team/to ol")
    browser.one("[name=private]").click()
    browser.press("Create the repository")
    browser.shows("invalid")
    assert browser.one("[name=repo_name]").get_attribute("value") == "team/to ol"
    browser.fill(".create_repo", repo_name="team/tool")
    browser.press("Create the repository")
    browser.shows("Nothing has been pushed yet")

    work = Work.new("git", folder())
    work.commit({"README.md": README, "logo.svg": SVG, "main.py": "print(1)\n"})
    start_branch(work, "topic")
    work.commit({"main.py": "print(1)\nprint(2)\n"}, "Print more")
    assert work.push(Api(admin.url, ann.key, "ann").remote("team/tool"))[0]
    browser.shows("The tool")
    browser.refresh()
    assert browser.execute_script("return document.querySelector('.document img').naturalWidth") == 8
    browser.one(".picker summary").click()
    browser.one("[data-filter]").send_keys("top")
    browser.one(".picker li:not([hidden]) a").click()
    browser.shows("Print more")
    browser.press("main.py")
    browser.press("2")
    browser.press("Annotate")
    browser.shows("Print more", "tr:target")
    browser.press("Compare")
    browser.fill("main form[method=get]", to="topic\n")
    browser.shows("+print(2)")
    comparison = browser.current_url

    browser.press("Settings")
    browser.press("Members")
    browser.fill("#members > form", userid="bob")
    browser.press("Add the user")
    browser.shows("Gave bob the permission read")
    for user, expected in ((bob, "+print(2)"), (eve, "No such repository")):
        browser.sign_in(user)
        browser.get(comparison)
        browser.shows(expected)
