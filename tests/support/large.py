"""The stock clients with Git LFS and largefiles. Each working copy has a cache of its own, which starts empty."""

import hashlib
import json
import random
from collections.abc import Mapping
from pathlib import Path

from support.api import Api, Json, Response, request
from support.upstream import Reply, Upstream
from support.vcs import Work, attempt

LFS = "application/vnd.git-lfs+json"


def noise(seed: int, size: int = 700_000) -> bytes:
    return random.Random(seed).randbytes(size)


def oid(vcs: str, content: bytes) -> str:
    return hashlib.new("sha256" if vcs == "git" else "sha1", content).hexdigest()


def stored(vcs: str, repository: Path, content: bytes) -> Path:
    name = oid(vcs, content)
    return repository / (f"lfs/objects/{name[:2]}/{name[2:4]}/{name}" if vcs == "git" else f".hg/largefiles/{name}")


def pointer(content: bytes) -> str:
    return f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid('git', content)}\nsize {len(content)}\n"


class LargeWork(Work):
    """Files named `*.bin` are large."""

    ssh = "false"

    def options(self) -> list[str]:
        if self.vcs == "git":
            filters = ["process=git-lfs filter-process", "required=true"]
            settings = [f"filter.lfs.{one}" for one in filters] + [f"core.sshCommand={self.ssh}"]
            return [word for one in [*settings, "lfs.transfer.maxretries=1"] for word in ("-c", one)]
        settings = ["extensions.largefiles=", f"largefiles.usercache={self.path}-cache"]
        return [word for one in [*settings, f"ui.ssh={self.ssh}"] for word in ("--config", one)]

    def attempt(self, *arguments: object) -> tuple[bool, str]:
        self.path.mkdir(parents=True, exist_ok=True)
        return attempt(self.vcs, *self.options(), *arguments, cwd=self.path)

    def __call__(self, *arguments: object, stdin: bytes = b"", **variables: str) -> str:
        succeeded, output = self.attempt(*arguments)
        assert succeeded, f"{arguments} failed: {output}"
        return output

    @classmethod
    def at(cls, vcs: str, url: str, path: Path, ssh: str = "false") -> "LargeWork":
        """A clone."""
        work = cls(vcs, path)
        work.ssh = ssh
        work("clone", *(["--all-largefiles"] if vcs == "hg" else []), url, ".")
        if vcs == "git":
            work("lfs", "install", "--local")
        else:
            # Mercurial leaves the password out of the address that it keeps.
            (path / ".hg/hgrc").write_text(f"[paths]\ndefault = {url}\n")
        return work

    def add(self, files: Mapping[str, str | bytes]) -> str:
        if self.vcs == "git":
            return self.commit({".gitattributes": "*.bin filter=lfs -text\n", **files})
        for name in files:
            if name.endswith(".bin") and not (self.path / name).exists():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                (self.path / name).touch()
                self("add", "--large", name)
        return self.commit(files)

    def send(self) -> tuple[bool, str]:
        return self.attempt("push", *(["origin", "HEAD"] if self.vcs == "git" else []))

    def contents(self) -> dict[str, bytes]:
        return {
            name: content
            for name, (_, content) in self.files().items()
            if name.endswith(".bin") and not name.startswith(".hglf")
        }


def call(user: Api, repo: str, path: str, body: Json = None) -> Response:
    headers = {"Authorization": f"Bearer {user.key}", "Accept": LFS} if user.key else {}
    method = "GET" if body is None else "POST"
    return request(f"{user.url}/{repo}.git/info/lfs/{path}", method, body and json.dumps(body), headers)


def batch(user: Api, repo: str, operation: str, content: bytes) -> Response:
    objects = [{"oid": oid("git", content), "size": len(content)}]
    return call(user, repo, "objects/batch", {"operation": operation, "objects": objects})


def action(user: Api, repo: str, operation: str, content: bytes) -> Json:
    return batch(user, repo, operation, content).json()["objects"][0]["actions"][operation]


class LfsUpstream(Upstream):
    """A Git upstream with an LFS server that can be told what to say."""

    def __init__(self, work: Work, address: tuple[str, int] = ("127.0.0.1", 0)) -> None:
        super().__init__(work, address)
        self.objects: dict[str, Reply] = {}
        # Where the batch API says that the objects are.
        self.storage = f"{self.url}/objects"
        self.batch_status = 200
        self.authorizations: list[str | None] = []

    def offer(self, content: bytes) -> None:
        self.objects[oid("git", content)] = (200, {}, content)

    def _answer(self, method: str, target: str, headers: dict[str, str], body: bytes) -> Reply:
        if target == "/upstream.git/info/lfs/objects/batch":
            objects = [self._describe(one) for one in json.loads(body)["objects"]]
            return self.batch_status, {"Content-Type": LFS}, json.dumps({"objects": objects}).encode()
        if target.startswith("/upstream/objects/"):
            self.authorizations.append(headers.get("authorization"))
            return self.objects[target.rsplit("/", 1)[1]]
        return super()._answer(method, target, headers, body)

    def _describe(self, asked: Json) -> Json:
        if asked["oid"] not in self.objects:
            return {**asked, "error": {"code": 404, "message": "Object does not exist"}}
        return {**asked, "actions": {"download": {"href": f"{self.storage}/{asked['oid']}"}}}
