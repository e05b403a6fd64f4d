"""Git LFS and Mercurial's largefiles, with the stock clients."""

import io
import socket
import subprocess
import tarfile
import urllib.parse

import pytest

from support.api import Api, request
from support.installation import TARGET
from support.large import LargeWork, action, batch, call, noise, oid, pointer, stored
from support.mirrors import push_to
from support.services import until
from support.vcs import attempt, run, snapshot

A, B = noise(1), noise(2, 2_500_000)
FILES = {"a.bin": A, "deep/größe b.bin": B}


def upload(user, repo, vcs, content, named=None):
    name, headers = oid(vcs, named or content), {"Authorization": f"Bearer {user.key}"}
    if vcs == "git":
        return request(f"{user.url}/{repo}.git/info/lfs/objects/{name}", "PUT", content, headers)
    return request(f"{user.url}/{repo}?cmd=putlfile&sha={name}", "POST", content, headers)


def download(user, repo, vcs, content):
    name = oid(vcs, content)
    return user.get(f"{repo}.git/info/lfs/objects/{name}" if vcs == "git" else f"{repo}?cmd=getlfile&sha={name}")


def test_forks_and_mirrors_outlive_the_original(api, either_yard, vcs, pushed_large, folder):
    root = either_yard.root
    work = pushed_large(api, "r", vcs, FILES, private=True)
    assert api("get_repo", repoid="r")["size_on_disk"] > len(A + B)
    api("fork_repo", repoid="r", fork_name="fork", wait=True)
    assert stored(vcs, root / "fork", A).samefile(stored(vcs, root / "r", A))
    created = api.finish("create_repo", repo_name="mirror", repo_type=vcs, clone_uri=api.remote("r"))
    assert created["changes"]["large_files"] == 2, created
    api("create_repo", repo_name="target", repo_type=vcs)
    assert push_to(api, "r", api.remote("target"))["state"] == "succeeded"

    latest = {**FILES, "a.bin": noise(3)}
    head = work.add(latest)
    assert work.send()[0]
    for name in ("fork", "mirror"):
        assert api.finish("pull", repoid=name)["changes"]["large_files"] == 1
        assert api.finish("pull", repoid=name)["changes"]["large_files"] == 0
    until(lambda: api.tip("target") == head, "the push mirror has it")
    api("delete_repo", repoid="r", forks="detach", wait=True)
    api("restore_repo", repoid="r")
    assert download(api, "r", vcs, A).body.endswith(A)
    api("delete_repo", repoid="r", forks="detach", wait=True)
    api("purge_repo", repoid="r")
    for name in ("fork", "mirror", "target"):
        assert LargeWork.at(vcs, api.remote(name), folder()).contents() == latest
        assert download(api, name, vcs, A).body.endswith(A)
        assert api.finish("maintain_repo", repoid=name, verify=True)["state"] == "succeeded"
    either_yard.wait_until_clean()


def test_over_ssh(yard, sshd, vcs, laptop_of, folder):
    admin = yard.start().admin
    writer, reader = laptop_of(admin), laptop_of(admin.add_user("reader"))
    admin("create_repo", repo_name="r", repo_type=vcs, private=True)
    admin.grant("r", "reader", "read")
    work = LargeWork.at(vcs, f"{sshd.origin}/r", folder(), writer.ssh)
    work.add(FILES)
    work("push")
    theirs = LargeWork.at(vcs, f"{sshd.origin}/r", folder(), reader.ssh)
    assert theirs.contents() == FILES
    theirs.add({"c.bin": noise(3)})
    accepted, said = theirs.send()
    assert not accepted and "write" in said and not stored(vcs, yard.root / "r", noise(3)).exists()

    admin("add_ssh_key", key=admin("get_server_info")["ssh_public_key"])
    admin("create_repo", repo_name="mirror", repo_type=vcs, clone_uri=f"{sshd.origin}/r", wait=True)
    admin("create_repo", repo_name="target", repo_type=vcs)
    assert push_to(admin, "mirror", f"{sshd.origin}/target")["state"] == "succeeded"
    assert LargeWork.at(vcs, admin.remote("target"), folder()).contents() == FILES


@pytest.mark.parametrize("which", ["oldest", "newest"])
def test_other_mercurials_serve_and_carry_them(yard, pushed_large, folder, which):
    yard.search_path = f"{TARGET}/hg-{which}/bin:{yard.search_path}"
    admin = yard.start().admin
    work = pushed_large(admin, "r", "hg", {"a.bin": A})
    admin("create_repo", repo_name="mirror", clone_uri=admin.remote("r"), wait=True)
    work.add(FILES)
    assert work.send()[0] and admin.finish("pull", repoid="mirror")["changes"]["large_files"] == 1
    admin("create_repo", repo_name="target")
    assert push_to(admin, "mirror", admin.remote("target"))["state"] == "succeeded"
    assert LargeWork.at("hg", admin.remote("target"), folder()).contents() == FILES


def test_a_mercurial_without_the_extension_is_told(admin, pushed_large, folder):
    pushed_large(admin, "r", "hg", FILES)
    succeeded, said = attempt("hg", "clone", admin.remote("r"), folder())
    assert not succeeded and "largefiles extension" in said


def test_a_hash_opens_nothing_through_another_repository(admin, yard, vcs, pushed_large, pushed):
    pushed_large(admin, "secret", vcs, {"a.bin": A}, private=True)
    eve = admin.add_user("eve")
    named = {"a.bin": pointer(A)} if vcs == "git" else {".hglf/a.bin": oid(vcs, A) + "\n"}
    pushed(eve, "own", vcs, named)
    assert download(eve, "own", vcs, A).status == download(eve, "secret", vcs, A).status == 404
    assert eve.get("own/raw/tip/a.bin").text == next(iter(named.values()))
    assert "not on this server" in eve.get("own/files/tip/a.bin").text
    if vcs == "git":
        assert batch(eve, "own", "download", A).json()["objects"][0]["error"]["code"] == 404
        assert "href" in action(eve, "own", "upload", A)
    admin.grant("secret", "eve", "read")
    assert upload(eve, "secret", vcs, B).status == 403 and not stored(vcs, yard.root / "secret", B).exists()

    assert admin.finish("maintain_repo", repoid="own", verify=True)["state"] == "succeeded"
    before = eve.get("own/raw/tip/a.bin").headers["ETag"]
    assert upload(eve, "own", vcs, A).status == 200
    assert eve.get("own/raw/tip/a.bin", If_None_Match=before).body == A
    assert "not on this server" not in eve.get("own/files/tip/a.bin").text


def test_a_bad_upload_leaves_nothing(yard, vcs, folder):
    admin = yard.start(max_large_file_size="1M").admin
    admin("create_repo", repo_name="r", repo_type=vcs)
    assert "its hash is" in upload(admin, "r", vcs, A[:-1], named=A).text
    work = LargeWork.at(vcs, admin.remote("r"), folder())
    work.add({"b.bin": B})
    accepted, said = work.send()
    assert not accepted and "max_large_file_size" in said

    target = f"PUT /r.git/info/lfs/objects/{oid(vcs, A)}" if vcs == "git" else f"POST /r?cmd=putlfile&sha={oid(vcs, A)}"
    head = f"{target} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {admin.key}\r\nContent-Length: {len(A)}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", urllib.parse.urlsplit(admin.url).port)) as client:
        client.sendall(head.encode() + A[:-1])
        until(yard.staged, "the upload has begun")
    yard.wait_until_clean()
    assert not stored(vcs, yard.root / "r", A).parent.exists()


def test_a_token_is_no_more_than_its_holder(admin, yard):
    ann = admin.add_user("ann")
    for name in ("r", "other"):
        admin("create_repo", repo_name=name, repo_type="git", private=True)
        admin.grant(name, "ann", "write")
    put = action(ann, "r", "upload", A)
    assert "announced" in request(put["href"], "PUT", A + b"x", put["header"]).text
    admin("update_repo", repoid="r", name="renamed")
    assert request(put["href"], "PUT", A, put["header"]).status == 200
    assert "actions" not in batch(ann, "renamed", "upload", A).json()["objects"][0]
    get = action(ann, "renamed", "download", A)
    resumed = request(get["href"], headers={**get["header"], "Range": "bytes=1000-"})
    assert (resumed.status, resumed.body) == (206, A[1000:])

    assert request(get["href"], "PUT", A, get["header"]).status == 403
    assert request(put["href"].replace("/_1.git", "/other.git"), "PUT", A, put["header"]).status == 403
    assert request(f"{admin.url}/renamed.git/info/lfs/locks", headers=put["header"]).status == 403
    assert request(f"{admin.url}/renamed/info/refs?service=git-upload-pack", headers=put["header"]).status == 401
    assert call(ann, "renamed", "authenticate/upload", {}).status == 404
    stranger = batch(Api(admin.url, ""), "renamed", "download", A)
    assert stranger.status == 401 and stranger.headers["LFS-Authenticate"] and stranger.json()["message"]
    admin("reset_api_key", userid="ann")
    assert request(get["href"], headers=get["header"]).status == 401


def test_file_locks(api, pushed_large, folder):
    pushed_large(api, "r", "git", FILES)
    ann, bob, reader = map(api.add_user, ["ann", "bob", "reader"])
    api.grant("r", "ann", "write")
    api.grant("r", "bob", "write")
    hers, his = (LargeWork.at("git", user.remote("r"), folder()) for user in (ann, bob))
    hers("lfs", "lock", *FILES)
    assert "locked by `ann`" in his.attempt("lfs", "lock", "a.bin")[1]
    assert his("lfs", "locks").count("ann") == 2
    his("config", "lfs.locksverify", "true")
    his.add({"a.bin": noise(3)})
    accepted, said = his.send()
    assert not accepted and "a.bin - ann" in said
    assert not his.attempt("lfs", "unlock", "--force", "a.bin")[0]
    assert call(reader, "r", "locks", {"path": "x"}).status == 403
    assert call(ann, "r", "locks", {"path": "./a.bin"}).status == 409
    assert call(ann, "r", "locks", {"path": "../a"}).status == 400

    first = call(reader, "r", "locks?limit=1").json()
    second = call(reader, "r", f"locks?limit=1&cursor={first['next_cursor']}").json()
    assert [page["locks"][0]["path"] for page in (first, second)] == list(FILES) and "next_cursor" not in second
    assert call(api, "r", f"locks/{second['locks'][0]['id']}/unlock", {"force": True}).status == 200
    hers("lfs", "unlock", "a.bin")
    assert his.send()[0] and call(reader, "r", "locks").json() == {"locks": []}


def test_views_give_the_content(admin, vcs, pushed_large, folder):
    long_name = "d" * 90 + "/" + "e" * 90 + ".bin"
    files = {**FILES, "text.bin": b"Plain <words>\n" * 20, long_name: noise(3, 10), "small.txt": b"As it is\n"}
    work = pushed_large(admin, "r", vcs, files, enable_downloads=True)
    (work.path / "link").symlink_to("a.bin")
    (work.path / "a.bin").chmod(0o755)
    work.commit({})
    assert work.send()[0]
    for name, content in files.items():
        assert admin.get(f"r/rawfile/tip/{urllib.parse.quote(name)}").body == content
    page = admin.get("r/files/tip/text.bin").text
    assert "words" in page and "<words>" not in page and "280 B" in page
    assert "2.5 MB" in admin.get("r/files/tip/deep/gr%C3%B6%C3%9Fe%20b.bin").text
    listing = admin.get("r/files/tip/").text
    assert "/a.bin" in listing and ".hglf" not in listing
    assert admin.get("r/changelog/tip/a.bin").status == admin.get("r/annotate/tip/text.bin").status == 200

    expected = {name: file for name, file in work.files().items() if not name.startswith(".hglf")}
    for suffix in ("tar.gz", "tar.bz2", "zip"):
        archive, place = admin.get(f"r/archive/tip.{suffix}").body, folder()
        place.mkdir()
        if suffix == "zip":
            place.with_suffix(".zip").write_bytes(archive)
            run("unzip", "-q", place.with_suffix(".zip"), cwd=place)
        else:
            subprocess.run(["tar", "-xzf" if suffix == "tar.gz" else "-xjf", "-"], input=archive, cwd=place, check=True)
        (top,) = place.iterdir()
        (top / ".hg_archival.txt").unlink(missing_ok=True)
        assert snapshot(top) == expected, suffix
    with tarfile.open(fileobj=io.BytesIO(admin.get("r/archive/0.tar.gz").body)) as earlier:
        assert not any(name.endswith("/link") for name in earlier.getnames())


def test_verifying_finds_damaged_and_lost_files(admin, yard, vcs, pushed_large):
    pushed_large(admin, "r", vcs, FILES)
    stored(vcs, yard.root / "r", A).write_bytes(A[:-1] + b"?")
    stored(vcs, yard.root / "r", B).unlink()
    error = admin.finish("maintain_repo", repoid="r", verify=True)["error"]
    assert f"{oid(vcs, A)} does not have that hash" in error and f"{oid(vcs, B)} is missing" in error


def test_adoption_links_what_is_named_from_the_cache_once(yard, folder):
    cache, work = yard.root / ".cache/largefiles", LargeWork("hg", folder())
    work("init")
    work.add({"a.bin": A})
    cache.mkdir(parents=True)
    for content in (A, B):
        (cache / oid("hg", content)).write_bytes(content)
    work("clone", "-U", ".", yard.root / "fork")
    admin = yard.start().admin
    admin("rescan_repos", dry_run=True, wait=True)
    assert not stored("hg", yard.root / "fork", A).exists()
    assert admin("rescan_repos", wait=True)["added"] == ["fork"]
    clone = LargeWork.at("hg", admin.remote("fork"), folder())
    assert clone.contents() == {"a.bin": A}

    # Naming another repository's file later does not get it.
    work.add({"b.bin": B})
    run("hg", "--config", "extensions.largefiles=", "-R", yard.root / "fork", "pull", work.path)
    admin("rescan_repos", wait=True)
    assert admin.tip("fork") == work.head() and download(admin, "fork", "hg", B).status == 404
