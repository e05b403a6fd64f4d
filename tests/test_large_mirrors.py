"""Mirrors of repositories with large files, whose upstreams may misbehave."""

import contextlib

import pytest

from support.api import basic
from support.large import LfsUpstream, noise, oid, pointer, stored
from support.mirrors import mirror, pull, push_to
from support.vcs import Work

A, B = noise(1), noise(2)


@pytest.fixture
def lfs(folder):
    work = Work.new("git", folder())
    work.commit({"a.bin": pointer(A)})
    work.commit({"a.bin": pointer(B)})
    with contextlib.closing(LfsUpstream(work)) as upstream:
        upstream.offer(A)
        upstream.offer(B)
        yield upstream


def missing(report):
    assert report["missing_large_file_count"] == len(report["missing_large_files"])
    return {one["oid"]: one["reason"] for one in report["missing_large_files"]}


def health(admin, name="r"):
    return missing(admin("get_repo", repoid=name)["mirror"])


def test_what_the_upstream_lacks_is_listed_until_it_comes(api, either_yard, vcs, pushed_large):
    root = either_yard.root
    pushed_large(api, "source", vcs, {"a.bin": A, "b.bin": B})
    stored(vcs, root / "source", A).unlink()
    stored(vcs, root / "source", B).write_bytes(B[:-1] + b"?")
    job = api.finish("create_repo", repo_name="r", repo_type=vcs, clone_uri=api.remote("source"))
    reasons = missing(job["changes"])
    assert "does not have" in reasons[oid(vcs, A)] and "damaged" in reasons[oid(vcs, B)]
    assert health(api) == missing(pull(api)) == reasons and not stored(vcs, root / "r", B).exists()
    assert "2 large files are missing" in api.get("r").text
    assert api.finish("maintain_repo", repoid="r", verify=True)["state"] == "succeeded"

    for content in (A, B):
        stored(vcs, root / "source", content).write_bytes(content)
    assert pull(api)["large_files"] == 2 and health(api) == {}
    assert api("get_repo", repoid="r")["size_on_disk"] > len(A + B)


def test_they_can_be_left_out_and_fetched_later(yard, vcs, pushed_large):
    server = yard.start()
    work = pushed_large(server.admin, "source", vcs, {"a.bin": A})
    work.add({"a.bin": noise(3, 2 << 20)})
    assert work.send()[0]
    server.stop()
    admin = yard.start(max_large_file_size="1M").admin
    admin(
        "create_repo",
        repo_name="r",
        repo_type=vcs,
        clone_uri=admin.remote("source"),
        mirror_large_files="False",
        wait=True,
    )
    assert pull(admin)["large_files"] == 0 and not stored(vcs, yard.root / "r", A).exists()
    assert admin("update_repo", repoid="r", mirror_large_files=True)["repository"]["mirror"]["large_files"]
    assert pull(admin)["large_files"] == 1 and stored(vcs, yard.root / "r", A).read_bytes() == A
    (reason,) = health(admin).values()
    assert "max_large_file_size" in reason

    for name, carries in [("with", True), ("without", False)]:
        admin("create_repo", repo_name=name, repo_type=vcs)
        job = push_to(admin, "r", admin.remote(name), large_files=carries)
        assert job["state"] == "succeeded" and stored(vcs, yard.root / name, A).exists() == carries
    admin("create_repo", repo_name="small", repo_type=vcs)
    job = push_to(admin, "source", admin.remote("small"))
    assert "did not take the large files" in job["error"] and admin.tip("small") == work.head()


def test_addresses_pass_the_policy_and_lfsconfig_has_no_say(admin, yard, lfs, folder):
    with contextlib.closing(LfsUpstream(lfs.work, ("127.0.0.2", 0))) as forbidden:
        lfs.work.commit({".lfsconfig": f"[lfs]\nurl = {forbidden.url}.git/info/lfs\n"})
        mirror(admin, lfs)
        assert stored("git", yard.root / "r", A).read_bytes() == A
        head, new = admin.tip("r"), noise(3)
        lfs.work.commit({"c.bin": pointer(new)})
        lfs.objects[oid("git", new)] = (302, {"Location": f"{forbidden.storage}/x"}, b"")
        assert "upstream_allow" in admin.finish("pull", repoid="r")["error"]
        lfs.storage = forbidden.storage
        assert "upstream_allow" in admin.finish("pull", repoid="r")["error"]
        lfs.storage = f"file://{yard.root}"
        assert "not HTTP" in admin.finish("pull", repoid="r")["error"]
        assert forbidden.requests == [] and admin.tip("r") == head


def test_credentials_go_only_to_their_origin(admin, lfs):
    lfs.credentials = ("me", "secret")
    with contextlib.closing(LfsUpstream(lfs.work)) as elsewhere:
        elsewhere.offer(B)
        lfs.objects[oid("git", B)] = (307, {"Location": f"{elsewhere.storage}/{oid('git', B)}"}, b"")
        mirror(admin, lfs, clone_uri=lfs.url.replace("://", "://me:secret@"))
        assert health(admin) == {} and elsewhere.authorizations == [None]
        assert lfs.authorizations == 2 * [basic("me", "secret")["Authorization"]]


def test_an_upstream_without_lfs_and_one_that_fails(yard, lfs):
    admin = yard.start(job_attempts=2).admin
    lfs.batch_status = 404
    mirror(admin, lfs)
    assert set(health(admin).values()) == {"the upstream does not serve Git LFS"}
    for status, attempts in [(503, 2), (401, 1)]:
        lfs.batch_status = status
        job = admin.finish("pull", repoid="r")
        assert (job["state"], job["attempts"]) == ("failed", attempts) and "large files" in job["error"]
    assert "`mirror_large_files` as false" in job["error"]

    # Once no branch names them, they are no longer missed.
    lfs.batch_status = 404
    lfs.work("checkout", "--orphan", "new")
    lfs.work.commit({"a.bin": "Small now"})
    lfs.work("branch", "-M", "main")
    pull(admin)
    assert missing(pull(admin)) == health(admin) == {}


def test_progress_shows_and_a_stall_ends_the_attempt(yard, lfs):
    admin = yard.start(stall_seconds=2, job_attempts=1).admin
    mirror(admin, lfs, mirror_large_files=False)
    admin("update_repo", repoid="r", mirror_large_files=True)
    lfs.trickle = 4
    job_id, seen = admin("pull", repoid="r", wait=False)["job_id"], set()
    while not (job := admin("get_job", jobid=job_id, wait=1))["finished_on"]:
        seen.add((job["progress"]["phase"], 0 < job["progress"]["percent"] < 100))
    assert job["state"] == "succeeded" and ("receiving large files", True) in seen

    lfs.offer(noise(3))
    lfs.work.commit({"c.bin": pointer(noise(3))})
    lfs.trickle = 200
    assert "stalled" in admin.finish("pull", repoid="r")["error"]
    yard.wait_until_clean()


@pytest.mark.parametrize("is_declared", [True, False])
def test_pointers_are_found_among_many_small_files(admin, yard, folder, is_declared):
    files = {f"{number % 50}/{number}": f"Line of {number}\n" * 20 for number in range(5100)}
    files["extended.bin"] = pointer(B).replace("oid ", f"ext-0-zip sha256:{oid('git', A)}\noid ")
    files |= {".gitattributes": "*.bin filter=lfs\n"} if is_declared else {"plain.bin": pointer(A)}
    work = Work.new("git", folder())
    work.commit(files)
    with contextlib.closing(LfsUpstream(work)) as upstream:
        upstream.offer(B)
        mirror(admin, upstream)
    assert stored("git", yard.root / "r", B).exists()
