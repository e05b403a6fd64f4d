"""Everything that a program can be written against: methods, reply fields, flags, routes and metrics."""

import re
from collections.abc import Iterator

from support.api import Api, Json, request
from support.installation import Installation
from support.vcs import run

PROGRAMS = ["repoyard", "repoyard-api", "repoyard-worker"]
# Paths in the installation that `site.populate` makes.
ROUTES = """
    healthz readyz _admin _admin/api _admin/api/openrpc.json _admin/metrics _admin/login _admin/reference
    _admin/journal/atom _admin/journal/rss _admin/public_journal/atom _admin/public_journal/rss
    _admin/assets/console.css team team/app _1 team/app/feed/atom team/app/feed/rss
    team/app/changeset/tip team/app/changeset-diff/tip
    team/app/raw-changeset/tip team/app/changeset-patch/tip team/app/changeset-download/tip team/app/raw/tip/README
    team/app/rawfile/tip/README team/app/archive.zip team/app/archive/tip.tar.gz team/app/archive/tip.tar.bz2
    team/app/info/refs?service=git-upload-pack team/app.git/info/refs?service=git-receive-pack team/notes?cmd=heads
""".split()


def describe(yard: Installation, admin: Api) -> Json:
    document = request(f"{admin.url}/_admin/api/openrpc.json").json()
    shapes = document["components"]["schemas"]
    # Calls are counted only once there has been one.
    admin("get_user")
    metrics = admin.get("_admin/metrics").text
    return {
        "methods": {method["name"]: describe_method(method, shapes) for method in document["methods"]},
        "flags": {name: flags for program in PROGRAMS for name, flags in commands(yard, [program])},
        "routes": {path: describe_route(admin, path) for path in ROUTES},
        "metrics": dict(re.findall(r"^# TYPE (\S+) (\S+)$", metrics, re.M)),
    }


def describe_method(method: Json, shapes: Json) -> Json:
    arguments = method["params"]
    return {
        "aliases": method["x-aliases"],
        "arguments": {name: types(one["schema"]) for one in arguments for name in [one["name"], *one["x-aliases"]]},
        "required": [one["name"] for one in arguments if one["required"]],
        "result": sorted(set(fields(method["result"]["schema"], shapes))),
        "job_result": sorted(set(fields(method.get("x-job-result", {}), shapes))),
    }


def types(schema: Json) -> list[str]:
    declared = schema.get("type", [])
    return [declared] if isinstance(declared, str) else list(declared)


def fields(schema: Json, shapes: Json, path: str = "") -> Iterator[str]:
    """Each place in a result with each type that it may have, such as `.members[].name: string`."""
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        yield from fields(shapes[schema["$ref"].rsplit("/", 1)[1]], shapes, path)
    yield from (f"{path}: {kind}" for kind in types(schema))
    for choice in [*schema.get("anyOf", []), *schema.get("allOf", [])]:
        yield from fields(choice, shapes, path)
    for name, member in schema.get("properties", {}).items():
        yield from fields(member, shapes, f"{path}.{name}")
    yield from fields(schema.get("items"), shapes, f"{path}[]")
    yield from fields(schema.get("additionalProperties"), shapes, f"{path}.*")


def commands(yard: Installation, words: list[str]) -> Iterator[tuple[str, list[str]]]:
    """A command and those below it, each with the flags in its help."""
    text = run(yard.binaries / words[0], *words[1:], "--help")
    yield " ".join(words), sorted(set(re.findall(r"(?<![\w-])--?[a-zA-Z][\w-]*", text)))
    listed = re.search(r"^Commands:\n((?:  .*\n)+)", text, re.M)
    for name in re.findall(r"^  (\S+)", listed[1] if listed else "", re.M):
        if name != "help":
            yield from commands(yard, [*words, name])


def describe_route(admin: Api, path: str) -> str:
    response = admin.get(path)
    return f"{response.status} {response.headers.get('Content-Type', '')}".strip()
