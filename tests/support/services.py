"""Throwaway PostgreSQL, MariaDB and Redis servers."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def until(condition: Callable[[], T | None], what: str, seconds: float = 60) -> T:
    """Waits for a true value. The limit only ends a wait that would never end; it does not measure speed."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(0.03)
    return value


def program(name: str) -> str:
    """A missing program fails the run."""
    folders = [os.environ["PATH"], "/usr/sbin"]
    servers = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
    found = shutil.which(name, path=os.pathsep.join([*map(str, reversed(servers)), *folders]))
    assert found, f"{name} is not installed; scripts/test installs it"
    return found


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def unprivileged() -> dict[str, Any]:
    """Arguments for Popen that give up root, if this is root."""
    return {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}


def unprivileged_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="repoyard-test-"))
    if os.geteuid() == 0:
        os.chown(folder, 65534, 65534)
    return folder


class Postgres:
    def __init__(self, durable: bool = False, standby_of: "Postgres | None" = None) -> None:
        self.port, self.folder, self.durable = free_port(), unprivileged_folder(), durable
        self._names = (f"yard{number}" for number in itertools.count())
        create = [program("initdb"), "-D", "data", "-U", "yard", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "-N"]
        if standby_of:
            create = [program("pg_basebackup"), "-D", "data", "-d", standby_of.url(), "-R", "-N", "--checkpoint=fast"]
        subprocess.run(create, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **unprivileged())
        self.start()

    def start(self) -> None:
        options = f"listen_addresses=127.0.0.1 port={self.port} unix_socket_directories= fsync={self.durable}"
        command = [program("postgres"), "-D", "data", *(f"--{option}" for option in options.split())]
        with open(self.folder / "log", "ab") as log:
            self._process = subprocess.Popen(command, cwd=self.folder, stderr=log, **unprivileged())
        ready = [program("pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        until(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL answers")

    def stop(self, crash: bool = False) -> None:
        self._process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
        self._process.wait()

    def close(self) -> None:
        self.stop(crash=True)
        shutil.rmtree(self.folder)

    def url(self, database: str = "postgres") -> str:
        return f"postgres://yard@127.0.0.1:{self.port}/{database}"

    def new_database(self, options: str = "") -> str:
        name = next(self._names)
        sql(self.url(), f"CREATE DATABASE {name} {options}")
        return self.url(name)


def sql(url: str, statements: str) -> list[list[str]]:
    command = [program("psql"), "-XAtq", "-F", "\t", "-v", "ON_ERROR_STOP=1", url]
    output = subprocess.run(command, input=statements, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [line.split("\t") for line in output.splitlines()]


class MariaDb:
    """With one database, which an account with a password may only read."""

    def __init__(self, dump: Path) -> None:
        self.port, self.folder = free_port(), unprivileged_folder()
        self.url = f"mysql://old:p%40ss@127.0.0.1:{self.port}/kallithea"
        options = ["--no-defaults", f"--datadir={self.folder}/data", "--innodb-log-file-size=8M"]
        quiet = {"cwd": self.folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **unprivileged()}
        create = [program("mariadb-install-db"), *options, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(create, check=True, **quiet)
        address = ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={self.folder}/socket"]
        self._process = subprocess.Popen([program("mariadbd"), *options, *address], **quiet)
        until(lambda: (self.folder / "socket").exists(), "MariaDB answers")
        self.sql(f"""CREATE DATABASE kallithea CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci;
            GRANT SELECT ON kallithea.* TO old@'%' IDENTIFIED BY 'p@ss'; USE kallithea; {dump.read_text()}""")

    def sql(self, statements: str) -> None:
        client = [program("mariadb"), "--no-defaults", "--user=root", f"--socket={self.folder}/socket"]
        subprocess.run([*client, "--default-character-set=utf8mb4"], input=statements.encode(), check=True)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self.folder)


class Redis:
    def __init__(self, *options: object) -> None:
        self.port, self._options = free_port(), list(map(str, options))
        self.url = f"redis://127.0.0.1:{self.port}"
        self.start()

    def start(self) -> None:
        command = [program("redis-server"), "--port", str(self.port), "--bind", "127.0.0.1", "--save", ""]
        self._process = subprocess.Popen(command + self._options, stdout=subprocess.DEVNULL)
        until(lambda: is_listening(self.port), "Redis answers")

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()

    def command(self, *words: str) -> str:
        client = [program("redis-cli"), "-h", "127.0.0.1", "-p", str(self.port), *words]
        return subprocess.run(client, check=True, capture_output=True, text=True, errors="replace").stdout.strip()

    def everything(self) -> str:
        """Every key and value, as text."""
        script = """
            local read = {string = {'GET'}, hash = {'HGETALL'}, set = {'SMEMBERS'}, list = {'LRANGE', 0, -1},
                zset = {'ZRANGE', 0, -1}}
            local found = {}
            for _, key in ipairs(redis.call('KEYS', '*')) do
                local how = read[redis.call('TYPE', key).ok]
                table.insert(found, {key, redis.call(how[1], key, unpack(how, 2))})
            end
            return found"""
        return self.command("EVAL", script, "0")
