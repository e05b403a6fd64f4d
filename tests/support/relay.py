"""A TCP relay on loopback that delays, redirects, cuts and silences connections."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Link:
    client: socket.socket
    server: socket.socket
    is_silent: bool = False
    is_open: bool = True

    def silence(self) -> None:
        self.is_silent = True

    def cut(self) -> None:
        self.is_open = False
        for end in (self.client, self.server):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Relay:
    def __init__(self, target: int, round_trip: float = 0) -> None:
        self.target, self.round_trip = target, round_trip
        # Sees what clients send before it is passed on, until it returns true.
        self.watcher: Callable[[Link, bytes], bool] | None = None
        self.fired = threading.Event()
        self._links: list[Link] = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = int(self._listener.getsockname()[1])
        threading.Thread(target=self._accept, daemon=True).start()

    def before(self, url: str) -> str:
        """The same address, by way of this relay."""
        return url.replace(f":{self.target}", f":{self.port}")

    def links(self) -> list[Link]:
        return [link for link in self._links if link.is_open and not link.is_silent]

    def when_sent(self, text: bytes, action: Callable[[Link], object]) -> None:
        """Acts once, just before the server would get `text`."""

        def watcher(link: Link, data: bytes) -> bool:
            if text not in data:
                return False
            action(link)
            return True

        self.fired.clear()
        self.watcher = watcher

    def silence_at(self, text: bytes) -> None:
        self.when_sent(text, Link.silence)

    def cut(self) -> None:
        links, self._links = self._links, []
        for link in links:
            link.cut()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    link = Link(client, socket.create_connection(("127.0.0.1", self.target)))
                except OSError:
                    client.close()
                    continue
                self._links = [*(other for other in self._links if other.is_open), link]
                for source, sink in ((link.client, link.server), (link.server, link.client)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(link, source, sink), daemon=True).start()

    def _pump(self, link: Link, source: socket.socket, sink: socket.socket) -> None:
        send = self._delayed(sink) if self.round_trip and source is link.client else sink.sendall
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if source is link.client and (watcher := self.watcher) and watcher(link, data):
                    self.watcher = None
                    self.fired.set()
                if not link.is_silent:
                    send(data)
        # A silent connection does not even tell that its other end has gone.
        if not link.is_silent:
            link.cut()

    def _delayed(self, sink: socket.socket) -> Callable[[bytes], None]:
        """Delays each piece by the same time, however closely they follow each other."""
        pending = queue.SimpleQueue[tuple[float, bytes]]()

        def deliver() -> None:
            with contextlib.suppress(OSError):
                while True:
                    due, data = pending.get()
                    time.sleep(max(0, due - time.monotonic()))
                    sink.sendall(data)

        threading.Thread(target=deliver, daemon=True).start()
        return lambda data: pending.put((time.monotonic() + self.round_trip, data))
