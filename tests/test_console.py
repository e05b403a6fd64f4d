"""The web console, in a real browser and over plain HTTP."""

import re
import urllib.parse

from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from support.api import Api, request
from support.console import Visitor
from support.vcs import run

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"


def test_an_operator_pulls_cancels_and_makes_a_key(yard, browser, new_upstream):
    admin, upstream = yard.start(url_prefix="/code").admin, new_upstream("git")
    browser.sign_in(admin)
    browser.shows("Add the first repository")
    admin("create_repo", repo_name="g/r", repo_type="git", clone_uri=upstream.url, wait=True)

    for ending in ("succeeded", "cancelled"):
        upstream.stall()
        browser.get(f"{admin.url}/g/r")
        browser.press("Pull now")
        browser.shows("running", "[data-state]")
        browser.execute_script("window.notReloaded = true")
        upstream.flowing.set() if ending == "succeeded" else browser.press("Cancel")
        browser.shows(ending, "[data-state]")
        assert ending == "cancelled" or browser.execute_script("return window.notReloaded")
    assert [job["state"] for job in admin("get_jobs", method="pull")] == ["cancelled", "succeeded"]

    browser.get(f"{admin.url}/_admin/account")
    browser.one("[name=description]").send_keys("From the console", Keys.ENTER)
    browser.shows("From the console")
    assert Api(admin.url, re.findall(r"\w{40}", browser.text())[1])("get_user")["username"] == "admin"
    browser.press("Reset")
    browser.press("Reset the main key")
    browser.shows("Reset the main API key")
    admin = Api(admin.url, re.findall(r"\w{40}", browser.text())[0])

    browser.get(f"{admin.url}/g/r")
    browser.press("Fork")
    browser.press("Create the fork")
    browser.shows("Created fork of g/r as r-fork")
    browser.get(f"{admin.url}/r-fork")
    browser.press("Delete")
    browser.press("Delete this repository")
    browser.shows("Deleted repository r-fork")
    browser.get(f"{admin.url}/_admin/operations")
    browser.press("Restore")
    browser.shows("Restored repository r-fork")
    assert admin.names() == ["g/r", "r-fork"]


def test_markup_stays_text_and_pages_fit_a_phone(admin, browser, new_upstream):
    upstream = new_upstream("git")
    upstream.work("config", "user.name", MARKUP)
    changeset = upstream.work.commit({f"{MARKUP.replace('/', '')}.txt": MARKUP}, MARKUP)
    admin("create_repo_group", group_name="g", description=MARKUP)
    settings = {"description": MARKUP, "enable_statistics": True, "wait": True}
    admin("create_repo", repo_name=f"g/{'long' * 30}", repo_type="git", clone_uri=upstream.url, **settings)
    upstream.script = [(403, {"Content-Type": "text/plain"}, MARKUP.encode())] * 2
    job = admin.finish("pull", repoid=1)["job_id"]
    admin("create_api_key", description=MARKUP)

    browser.sign_in(admin)
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    )
    with_markup = ["", "g", "_1", f"_1/changeset/{changeset}", f"?q={urllib.parse.quote(MARKUP)}", "_admin/account"]
    with_markup += [
        "_admin/jobs",
        f"_admin/jobs/{job}",
        "_admin/operations",
        f"_1/changeset/{urllib.parse.quote(MARKUP)}",
    ]
    for page in [*with_markup, "_admin/reference", "_admin/login"]:
        browser.get(f"{admin.url}/{page}")
        assert MARKUP in browser.text() or page not in with_markup, page
        assert browser.find_elements(By.CSS_SELECTOR, "main img, main script") == [], page
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360, page


def test_sign_ins_hold_across_processes_and_end_when_they_should(scaled):
    admin, other = scaled.start("api").admin, scaled.start("api")
    admin.add_user("ann", password="first")
    visitor = Visitor(admin.url)
    assert visitor.sign_in(username="ann", password="wrong").status == 403 and not visitor.is_signed_in()
    assert (
        visitor.sign_in(username=" Ann ", password="first", came_from="//elsewhere.example").headers["Location"] == "/"
    )
    visitor.url = other.url
    assert visitor.is_signed_in() and visitor.send("_admin/operations").status == 403

    second = Visitor(admin.url)
    second.sign_in(username="ann", password="first")
    passwords = {"new_password": "second", "repeated_password": "second"}
    second.submit("_admin/account", "_admin/do/change_password", current_password="wrong", **passwords)
    assert visitor.is_signed_in()
    second.submit("_admin/account", "_admin/do/change_password", current_password="first", **passwords)
    assert second.is_signed_in() and not visitor.is_signed_in()

    admin("update_user", userid="ann", active=False)
    admin("update_user", userid="ann", active=True)
    assert not second.is_signed_in()
    second.sign_in(username="ann", password="second")
    kept = dict(second.cookies)
    second.submit("", "_admin/logout")
    second.cookies = kept
    assert not second.is_signed_in()


def test_forms_need_their_token_and_the_apis_permissions(admin):
    ann = admin.add_user("ann")
    for name in ("open", "secret"):
        admin("create_repo", repo_name=f"{name}/r", repo_type="git", private=name == "secret")
    admin("revoke_user_permission_from_repo_group", repogroupid="secret", userid="default")
    boss, visitor = Visitor(admin.url), Visitor(admin.url)
    boss.sign_in(api_key=admin.key)
    visitor.sign_in(api_key=ann.key)
    page = visitor.send("open/r")
    assert (
        "default-src 'none'" in page.headers["Content-Security-Policy"]
        and "unsafe" not in page.headers["Content-Security-Policy"]
    )
    assert "Create the fork" in page.text and "Delete" not in page.text and "secret" not in visitor.send("").text
    assert [visitor.send(path).status for path in ("secret", "secret/r", "nothing")] == [404] * 3
    assert Visitor(admin.url).send("secret/r").headers["Location"] == "/_admin/login?came_from=%2Fsecret%2Fr"

    others_token = re.search(r'name="csrf" value="(\w+)"', page.text)[1]
    for form in ({"repoid": 1}, {"repoid": 1, "csrf": others_token}):
        assert boss.send("_admin/do/delete_repo", form).status == 403
    assert boss.send("_admin/do/delete_repo?repoid=1").status == 405
    assert Visitor(admin.url).send("_admin/login", {"api_key": admin.key}).status == 403
    visitor.submit("", "_admin/do/delete_repo", repoid=1)
    assert "needs admin permission" in visitor.send("").text and len(admin.names()) == 2

    cookie = {"Cookie": f"repoyard_session={boss.cookies['repoyard_session']}"}
    call = '{"id": 1, "api_key": "", "method": "get_users", "args": {}}'
    assert request(f"{admin.url}/_admin/api", "POST", call, cookie).json()["error"] == "Invalid API key"
    assert request(f"{admin.url}/secret/r/git-receive-pack", "POST", "0000", cookie).status == 401


def test_many_repositories_are_paged_and_stranded_jobs_announced(scaled):
    admin, worker = scaled.start("api").admin, scaled.start("worker")
    for number in range(130):
        path = scaled.root / (f"g{number:03}/r" if number < 60 else f"r{number:03}")
        (path / ".hg/store").mkdir(parents=True)
    admin("rescan_repos", wait=True)
    worker.stop()
    visitor = Visitor(admin.url)
    visitor.sign_in(api_key=admin.key)

    def listed(query):
        return re.findall(r'class="name" href="/([^"]+)"', visitor.send(query).text)

    everything = [name for page in (1, 2, 3, 4) for name in listed(f"?page={page}")]
    assert everything == [name.removesuffix("/r") for name in admin.names()] and len(listed("")) == 50
    assert listed("?q=G05") == [f"g05{digit}/r" for digit in range(10)] and listed("g007") == ["g007/r"]
    assert "No worker is alive" not in visitor.send("").text
    admin("rescan_repos")
    assert "No worker is alive" in visitor.send("").text


def test_the_references_curl_lines_work(admin):
    page = request(f"{admin.url}/_admin/reference").text
    lines = [line.replace("&#34;", '"').replace("&#39;", "'") for line in re.findall(r"<code>(curl [^<]*)", page)]
    assert len(lines) == len(request(f"{admin.url}/_admin/api/openrpc.json").json()["methods"])
    [line] = [line for line in lines if '"create_repo"' in line]
    run("sh", "-c", line, KEY=admin.key)
    assert admin.names() == ["REPO_NAME"]
