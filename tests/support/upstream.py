"""A Git or Mercurial upstream on loopback that misbehaves on request."""

import contextlib
import gzip
import subprocess
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from support.api import basic, request
from support.services import free_port, is_listening, until
from support.vcs import ENVIRONMENT, Work

Reply = tuple[int, dict[str, str], bytes]


class Server(ThreadingHTTPServer):
    request_queue_size = 256


class Upstream:
    """Serves a working copy. The attributes that are set in `__init__` say how."""

    def __init__(self, work: Work, address: tuple[str, int] = ("127.0.0.1", 0)) -> None:
        self.work, self.vcs = work, work.vcs
        self.credentials: tuple[str, str] | None = None
        # Replies for the next requests, in place of the real ones.
        self.script: list[Reply] = []
        self.delay = 0.0
        # How long sending one large reply takes, in even steps.
        self.trickle = 0.0
        # While this is clear, replies are made but not sent.
        self.flowing = threading.Event()
        self.flowing.set()
        self.requests: list[str] = []

        self._hg: subprocess.Popen[bytes] | None = None
        if work.vcs == "hg":
            self._hg_port = free_port()
            command = ["hg", "serve", "-a", "127.0.0.1", "-p", str(self._hg_port), "-A", "/dev/null"]
            # Mercurial's lazy imports are not safe among the threads of `hg serve`.
            environment = {**ENVIRONMENT, "HGDEMANDIMPORT": "disable"}
            self._hg = subprocess.Popen(command, cwd=work.path, env=environment, stdout=subprocess.DEVNULL)
            until(lambda: is_listening(self._hg_port), "hg serve answers")
        self._server = Server(address, self._handler())
        self.url = f"http://{address[0]}:{self._server.server_port}/upstream"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    @classmethod
    def new(cls, vcs: str, path: Path) -> "Upstream":
        work = Work.new(vcs, path)
        work.commit({"README.md": "An upstream\n", "src/main.c": "int main(void) { return 0; }\n"}, "Start")
        return cls(work)

    def stall(self) -> None:
        self.flowing.clear()
        self.requests.clear()

    def wait_for_request(self) -> None:
        until(lambda: self.requests, "the upstream is asked")

    def hand_over(self) -> Callable[[], None]:
        """Stops serving here, and returns the function with which a forked process goes on."""
        self._server.shutdown()
        return self._server.serve_forever

    def close(self) -> None:
        self.flowing.set()
        self._server.shutdown()
        self._server.server_close()
        if self._hg:
            self._hg.kill()
            self._hg.wait()

    def _answer(self, method: str, target: str, headers: dict[str, str], body: bytes) -> Reply:
        if self.script:
            return self.script.pop(0)
        if self.credentials and headers.get("authorization") != basic(*self.credentials)["Authorization"]:
            return 401, {"WWW-Authenticate": 'Basic realm="upstream"'}, b""
        path, _, query = target.removeprefix("/upstream").partition("?")
        if self.vcs == "hg":
            reply = request(f"http://127.0.0.1:{self._hg_port}{path or '/'}?{query}", method, body or None, headers)
            return reply.status, {"Content-Type": reply.headers["Content-Type"]}, reply.body
        protocol = headers.get("git-protocol", "")
        command = ["git", "upload-pack", "--stateless-rpc", *(["--advertise-refs"] if method == "GET" else []), "."]
        body = gzip.decompress(body) if headers.get("content-encoding") == "gzip" else body
        environment = {**ENVIRONMENT, "GIT_PROTOCOL": protocol}
        output = subprocess.run(command, cwd=self.work.path, env=environment, input=body, capture_output=True).stdout
        greeting = b"001e# service=git-upload-pack\n0000" if method == "GET" and "2" not in protocol else b""
        kind = "advertisement" if method == "GET" else "result"
        return 200, {"Content-Type": f"application/x-git-upload-pack-{kind}"}, greeting + output

    def _handler(self) -> type[BaseHTTPRequestHandler]:
        upstream = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with contextlib.suppress(OSError):
                    super().handle()

            def do_GET(self) -> None:
                headers = {name.lower(): value for name, value in self.headers.items()}
                body = self.rfile.read(int(headers.get("content-length", 0)))
                status, reply_headers, reply = upstream._answer(self.command, self.path, headers, body)
                upstream.requests.append(self.path)
                time.sleep(upstream.delay)
                upstream.flowing.wait()
                self.send_response(status)
                for name, value in {**reply_headers, "Content-Length": str(len(reply))}.items():
                    self.send_header(name, value)
                self.end_headers()
                steps = 40 if upstream.trickle and len(reply) > 10_000 else 1
                size = len(reply) // steps + 1
                for start in range(0, len(reply), size):
                    self.wfile.write(reply[start : start + size])
                    if steps > 1:
                        time.sleep(upstream.trickle / steps)

            do_POST = do_GET

            def log_message(self, format: str, *args: object) -> None:
                pass

        return Handler
