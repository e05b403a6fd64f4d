"""A receiver of webhooks on loopback."""

import contextlib
import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler

from support.api import Json
from support.services import until
from support.upstream import Server


@dataclass
class Received:
    path: str
    headers: dict[str, str]
    body: bytes

    @property
    def json(self) -> Json:
        return json.loads(self.body)


class Receiver:
    def __init__(self) -> None:
        self.requests: list[Received] = []
        # Statuses for the next requests. After them it answers 200.
        self.script: list[int] = []
        # While this is clear, requests get no answer.
        self.flowing = threading.Event()
        self.flowing.set()
        self._taken = 0
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                headers = {name.lower(): value for name, value in self.headers.items()}
                body = self.rfile.read(int(headers["content-length"]))
                if len(body) < int(headers["content-length"]):
                    return
                receiver.requests.append(Received(self.path, headers, body))
                receiver.flowing.wait()
                with contextlib.suppress(OSError):
                    self.send_response(receiver.script.pop(0) if receiver.script else 200)
                    self.send_header("Location", "/elsewhere")
                    self.end_headers()
                    self.wfile.write(b"Thanks")

            def log_message(self, format: str, *args: object) -> None:
                pass

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def next(self) -> Received:
        """Waits for the first request that has not been taken yet."""
        until(lambda: len(self.requests) > self._taken, "a delivery arrives")
        self._taken += 1
        return self.requests[self._taken - 1]

    def close(self) -> None:
        self.flowing.set()
        self._server.shutdown()
        self._server.server_close()
