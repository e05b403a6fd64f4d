"""Timing, load and printing."""

import contextlib
import itertools
import json
import os
import re
import selectors
import socket
import statistics
import time
import urllib.parse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from support.api import Api, Json
from support.installation import TARGET, descendants

RELEASE = TARGET / "release"
LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)


def cpu_seconds(pid: int) -> float:
    """Of a process and everything that it has started, living or ended."""
    ticks = 0
    for process in [pid, *descendants(pid)]:
        with contextlib.suppress(OSError):
            ticks += sum(map(int, Path(f"/proc/{process}/stat").read_text().rsplit(") ", 1)[1].split()[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def percentile(values: Sequence[float], percent: int) -> float:
    return statistics.quantiles(values, n=100)[percent - 1]


@dataclass
class Call:
    method: str
    args: dict[str, Json]
    is_right: Callable[[Json], object]
    # A reply that was found right. Comparing with it keeps this program from being the bottleneck.
    known: bytes = b""

    def verify(self, body: bytes) -> None:
        if body != self.known:
            reply = json.loads(body)
            assert reply["error"] is None and self.is_right(reply["result"]), (self.method, self.args, body[:500])
            self.known = body


class Connection:
    def __init__(self, api: Api) -> None:
        self.api, self.address = api, urllib.parse.urlsplit(api.url)
        self.socket = socket.create_connection((self.address.hostname, self.address.port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.received = bytearray()

    def send(self, call: Call) -> None:
        body = json.dumps({"id": 1, "api_key": self.api.key, "method": call.method, "args": call.args})
        head = (
            f"POST {self.address.path}/_admin/api HTTP/1.1\r\nHost: {self.address.netloc}\r\nContent-Type: text/plain"
        )
        self.call, self.sent_at = call, time.perf_counter()
        self.socket.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def receive(self) -> float | None:
        """The call's latency, once its reply is whole and right."""
        chunk = self.socket.recv(1 << 18)
        assert chunk, "the server closed the connection"
        self.received += chunk
        start = self.received.find(b"\r\n\r\n") + 4
        length = LENGTH.search(self.received, 0, start)
        if start < 4 or not length or len(self.received) < start + int(length[1]):
            return None
        latency = time.perf_counter() - self.sent_at
        self.call.verify(bytes(self.received[start:]))
        self.received.clear()
        return latency


def load(api: Api, calls: Iterable[Call], connections: int = 1, duration: float | None = None) -> list[float]:
    """Makes the calls once, or over and over for `duration`. Returns their latencies."""
    pending, latencies = iter(itertools.cycle(calls) if duration else calls), []
    deadline = time.perf_counter() + (duration or 3600)
    with selectors.DefaultSelector() as selector:
        for call in itertools.islice(pending, connections):
            connection = Connection(api)
            selector.register(connection.socket, selectors.EVENT_READ, connection)
            connection.send(call)
        while selector.get_map():
            for key, _ in selector.select():
                if (latency := key.data.receive()) is None:
                    continue
                latencies.append(latency)
                if time.perf_counter() < deadline and (following := next(pending, None)):
                    key.data.send(following)
                else:
                    selector.unregister(key.fileobj)
                    key.data.socket.close()
    return latencies


def milliseconds(value: float) -> str:
    return (
        f"{value:.1f} s" if value >= 10 else f"{value * 1000:.{0 if value >= 0.1 else 1 if value >= 0.01 else 2}f} ms"
    )


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def verdict(target: str, is_met: bool) -> str:
    return target if is_met else f"{target}, **missed**"
