import contextlib
import itertools
import socket

import pytest

from support.browser import Browser
from support.installation import Installation
from support.large import LargeWork
from support.receiver import Receiver
from support.relay import Relay
from support.services import Postgres, Redis
from support.slapd import Slapd
from support.sshd import Laptop, in_front_of
from support.upstream import Upstream
from support.vcs import Work


@pytest.fixture(scope="session")
def postgres():
    server = Postgres()
    yield server
    server.close()


@pytest.fixture
def redis():
    server = Redis()
    yield server
    server.stop()


@pytest.fixture(params=["git", "hg"])
def vcs(request):
    return request.param


@pytest.fixture
def yard(tmp_path):
    """An installation on SQLite that has not been started."""
    with Installation(tmp_path / "yard") as installation:
        yield installation
    for process in installation.processes:
        print(process.log[-6000:])
        assert "panicked" not in process.log


@pytest.fixture(params=["sqlite", "postgres"])
def either_yard(request, yard):
    """The same, once on each database."""
    if request.param == "postgres":
        yard.settings["database_url"] = request.getfixturevalue("postgres").new_database()
    return yard


@pytest.fixture
def scaled(yard, postgres, redis):
    """The same, on PostgreSQL and Redis."""
    yard.settings.update(database_url=postgres.new_database(), redis_url=redis.url)
    return yard


@pytest.fixture
def relay(postgres):
    """A way to PostgreSQL that can be disturbed."""
    relay = Relay(postgres.port)
    yield relay
    relay.close()


@pytest.fixture
def admin(yard):
    return yard.start().admin


@pytest.fixture
def api(either_yard):
    """The admin of a running server, once on each database."""
    return either_yard.start().admin


@pytest.fixture
def folder(tmp_path):
    """Gives a new path each time."""
    numbers = itertools.count()
    return lambda: tmp_path / f"scratch{next(numbers)}"


@pytest.fixture
def new_upstream(folder):
    started = []

    def start(vcs):
        started.append(Upstream.new(vcs, folder()))
        return started[-1]

    yield start
    for upstream in started:
        upstream.close()


@pytest.fixture
def upstream(new_upstream, vcs):
    return new_upstream(vcs)


@pytest.fixture
def git(new_upstream):
    return new_upstream("git")


@pytest.fixture
def pushed(folder):
    """Creates a repository, pushes a commit to it, and returns the working copy."""

    def push(user, name, vcs, files=None, **settings):
        user("create_repo", repo_name=name, repo_type=vcs, **settings)
        work = Work.new(vcs, folder())
        work.commit(files)
        succeeded, output = work.push(user.remote(name))
        assert succeeded, output
        return work

    return push


@pytest.fixture
def browser():
    with Browser() as started:
        yield started
        assert [entry for entry in started.get_log("browser") if entry["source"] in ("security", "javascript")] == []


@pytest.fixture
def receiver():
    started = Receiver()
    yield started
    started.close()


@pytest.fixture
def closed_port():
    """A port that is the test's own, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def slapd(tmp_path):
    with contextlib.closing(Slapd(tmp_path / "slapd")) as server:
        yield server


@pytest.fixture
def sshd(yard):
    with contextlib.closing(in_front_of(yard)) as server:
        yield server


@pytest.fixture
def laptop_of(folder):
    """Gives a user a new SSH key."""

    def make(user):
        laptop = Laptop(folder())
        laptop.key_id = user("add_ssh_key", key=laptop.public_key)["key_id"]
        return laptop

    return make


@pytest.fixture
def pushed_large(folder):
    """Creates a repository, pushes these files to it with the large ones' content, and returns the working copy."""

    def push(user, name, vcs, files, **settings):
        user("create_repo", repo_name=name, repo_type=vcs, **settings)
        work = LargeWork.at(vcs, user.remote(name), folder())
        work.add(files)
        succeeded, output = work.send()
        assert succeeded, output
        return work

    return push
