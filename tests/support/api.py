"""A client of the JSON-RPC API, and of plain HTTP."""

import base64
import http.client
import json
import urllib.parse
from dataclasses import dataclass
from email.message import Message
from typing import Any

Json = Any


@dataclass
class Response:
    status: int
    reason: str
    headers: Message
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode()

    def json(self) -> Json:
        return json.loads(self.body)


def request(url: str, method: str = "GET", body: Any = None, headers: dict[str, str] | None = None) -> Response:
    """Follows no redirect and uses no proxy."""
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=180)
    try:
        connection.request(method, url[url.index(parts.netloc) + len(parts.netloc) :], body, headers or {})
        response = connection.getresponse()
        return Response(response.status, response.reason, response.headers, response.read())
    finally:
        connection.close()


def basic(name: str, password: str) -> dict[str, str]:
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}


class ApiError(Exception):
    def __init__(self, reply: Json) -> None:
        super().__init__(reply)
        self.code: str = reply.get("error_code", "")


@dataclass
class Api:
    url: str
    key: str
    name: str = "admin"

    def reply(self, method: str, /, **args: Json) -> Json:
        body = json.dumps({"id": 1, "api_key": self.key, "method": method, "args": args})
        response = request(f"{self.url}/_admin/api", "POST", body, {"Content-Type": "application/json"})
        assert response.status == 200, response
        return response.json()

    def __call__(self, method: str, /, **args: Json) -> Json:
        reply = self.reply(method, **args)
        if reply["error"] is not None:
            raise ApiError(reply)
        return reply["result"]

    def error(self, method: str, /, **args: Json) -> str:
        """Calls, expects an error, and returns its code, text and detail."""
        reply = self.reply(method, **args)
        assert reply["error"] and reply["result"] is None, reply
        return f"{reply['error_code']}: {reply['error']} {reply.get('error_detail', '')}".strip()

    def finish(self, method: str, /, **args: Json) -> Json:
        """Queues a job, and returns it when it has ended."""
        return self.ended(self(method, wait=False, **args)["job_id"])

    def ended(self, job_id: str) -> Json:
        job = self("get_job", jobid=job_id, wait=120)
        assert job["finished_on"], job
        return job

    def state(self, job_id: str) -> str:
        return str(self("get_job", jobid=job_id)["state"])

    def add_user(self, name: str, **args: Json) -> "Api":
        user = self("create_user", username=name, email=f"{name}@example.com", **args)["user"]
        return Api(self.url, user["api_key"], name)

    def grant(self, repo: str, user: str, level: str) -> None:
        self("grant_user_permission", repoid=repo, userid=user, perm=f"repository.{level}")

    def names(self) -> list[str]:
        return [repo["repo_name"] for repo in self("get_repos")]

    def tip(self, repo: str) -> str:
        return str(self("get_repo", repoid=repo)["last_changeset"]["raw_id"])

    def get(self, path: str, **headers: str) -> Response:
        sent = {name.replace("_", "-"): value for name, value in headers.items()}
        return request(f"{self.url}/{path}", headers={"Authorization": f"Bearer {self.key}", **sent})

    def remote(self, repo: str, password: str | None = None) -> str:
        """A clone address with this user's credentials."""
        secret = urllib.parse.quote(password or self.key, safe="")
        return self.url.replace("://", f"://{self.name}:{secret}@") + f"/{urllib.parse.quote(repo)}"
