"""What can stand between Repoyard and an upstream: a redirect, TLS, or a proxy."""

import contextlib
import select
import socket
import ssl
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from urllib.parse import urlsplit

from support.api import request
from support.certificates import Certificates
from support.upstream import Server

# Given a request's target and headers, a status and headers to answer with in the upstream's place.
Gate = Callable[[str, dict[str, str]], tuple[int, dict[str, str]] | None]


class Front:
    """Passes every request and tunnel to one port on loopback, whichever host it names."""

    def __init__(self, url: str, gate: Gate = lambda *_: None, tls: Certificates | None = None) -> None:
        self.requests: list[tuple[str, dict[str, str]]] = []
        self._target, self._gate = urlsplit(url), gate
        self._server = Server(("127.0.0.1", 0), self._handler())
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls.certificate, tls.key)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.origin = f"{'https://localhost' if tls else 'http://127.0.0.1'}:{self._server.server_port}"
        self.url = self.origin + self._target.path
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _handler(self) -> type[BaseHTTPRequestHandler]:
        front = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                headers = {name.lower(): value for name, value in self.headers.items()}
                body, asked = self.rfile.read(int(headers.get("content-length", 0))), urlsplit(self.path)
                front.requests.append((self.path, headers))
                answer, content = front._gate(self.path, headers), b""
                if not answer:
                    inner = f"http://127.0.0.1:{front._target.port}{asked.path}?{asked.query}"
                    reply = request(inner, self.command, body or None, headers)
                    passed = {name: value for name, value in reply.headers.items() if name != "Content-Length"}
                    answer, content = (reply.status, passed), reply.body
                self.send_response(answer[0])
                for name, value in {**answer[1], "Content-Length": str(len(content))}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

            do_POST = do_GET

            def do_CONNECT(self) -> None:
                headers = {name.lower(): value for name, value in self.headers.items()}
                if front._gate(self.path, headers):
                    return self.do_GET()
                front.requests.append((self.path, headers))
                self.send_response(200)
                self.end_headers()
                with socket.create_connection(("127.0.0.1", front._target.port)) as inner, contextlib.suppress(OSError):
                    other = {inner: self.connection, self.connection: inner}
                    while data := (end := select.select(list(other), [], [])[0][0]).recv(65536):
                        other[end].sendall(data)

            def log_message(self, format: str, *args: object) -> None:
                pass

        return Handler
