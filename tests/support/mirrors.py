"""Making and pulling mirrors."""

from support.api import Api, Json
from support.upstream import Upstream


def mirror(admin: Api, upstream: Upstream, name: str = "r", **args: Json) -> Json:
    usual = {"repo_name": name, "repo_type": upstream.vcs, "clone_uri": upstream.url, "wait": True}
    return admin("create_repo", **(usual | args))


def pull(admin: Api, name: str = "r", **args: Json) -> Json:
    job = admin.finish("pull", repoid=name, **args)
    assert job["state"] == "succeeded", job
    return job["changes"]


def refs(admin: Api, name: str = "r") -> Json:
    return admin("get_repo_refs", repoid=name)


def push_to(admin: Api, name: str, target: str, **args: Json) -> Json:
    """Sets up a push mirror, and returns its first job when that has ended."""
    return admin.ended(admin("create_push_mirror", repoid=name, push_uri=target, **args)["job_id"])
