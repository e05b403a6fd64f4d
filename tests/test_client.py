"""`repoyard api` and `repoyard jobs`."""

import ast
import itertools
import json
import os
import pty
import subprocess

import pytest


@pytest.fixture
def client(admin, yard):
    """Runs the client under any name, in a home without a config file."""

    def run(*arguments, name="repoyard", **options):
        program = yard.folder / name
        if not program.exists():
            program.symlink_to(yard.binaries / "repoyard")
        environment, options = {"HOME": str(yard.folder), "TERM": "xterm"}, {"stderr": subprocess.PIPE, **options}
        done = subprocess.run(
            [program, *arguments], cwd=yard.folder, env=environment, stdout=subprocess.PIPE, text=True, **options
        )
        assert admin.key not in done.stdout + (done.stderr or "")
        return done

    run.target = [f"--apihost={admin.url}", f"--apikey={admin.key}"]
    return run


def test_a_saved_config_is_private_and_used(client, yard):
    assert client("api", "get_user").returncode == 2
    file = yard.folder / ".config/repoyard"
    assert client("api", "--save-config", *client.target).stdout == f"Created new config in {file}\n"
    file.chmod(0o644)
    assert client("api", "_create_config", *client.target).stdout == f"Updated config in {file}\n"
    assert file.stat().st_mode & 0o777 == 0o600
    user = json.loads(client("api", "get_user").stdout)
    assert (user["username"], user["api_key"]) == ("admin", "***")


@pytest.mark.parametrize(
    ("file", "encoding"), [(".config/kallithea", "utf-8"), (".rhodecode", "utf-8-sig"), (".config", "utf-16")]
)
def test_the_old_clients_files_are_read(client, admin, yard, file, encoding):
    (yard.folder / file).parent.mkdir(exist_ok=True)
    (yard.folder / file).write_text(json.dumps({"apikey": f" {admin.key} ", "apihost": f"{admin.url}/"}), encoding)
    done = client(
        "api", "create_repo", "repo_name:r", "repo_type:git", "private:False", "description:a:b c", "--format=json"
    )
    assert json.loads(done.stdout)["repo"]["description"] == "a:b c" and done.stdout.count("\n") == 1


def test_under_an_old_name_it_prints_as_that_client(client, admin):
    done = client(*client.target, "get_repo", name="kallithea-api")
    message = "Missing non optional `repoid` arg in JSON DATA"
    assert (
        done.stdout == f'Calling method get_repo => {admin.url}\nServer response \nERROR:"{message}"\n'
        and done.returncode == 1
    )
    assert client(*client.target, "--format=json", "get_repo", name="kallithea-api").stdout == f'"{message}"\n'
    assert client(*client.target, "get_user", name="kallithea-api").stdout.splitlines()[2:4] == [
        "{",
        '    "active": true,',
    ]

    assert ".rhodecode" in client("_create_config", *client.target, name="rhodecode-api").stdout
    calling, said, literal = client(
        "create_user", "username:a", "email:a@b", "password:hunter2", name="rhodecode-api"
    ).stdout.splitlines()
    assert calling.startswith("calling {") and "hunter2" not in calling and said == "rhodecode returned:"
    assert ast.literal_eval(literal)["result"]["user"]["active"] is True
    assert json.loads(client("--format=json", "get_repos", name="rhodecode-api").stdout)["result"] == []


def test_a_queued_call_is_followed_or_left(client, admin, new_upstream):
    upstream = new_upstream("git")
    upstream.delay = 0.4
    reader, terminal = pty.openpty()
    arguments = ["api", *client.target, "create_repo", "repo_name:r", "repo_type:git", f"clone_uri:{upstream.url}"]
    done = client(*arguments, stderr=terminal)
    assert json.loads(done.stdout)["repo"]["state"] == "ready" and b"job 1 " in os.read(reader, 65536)
    assert client("api", *client.target, "pull", "repo:r").stdout == '"Pulled from `r`"\n'

    upstream.stall()
    job = client("api", *client.target, "--no-wait", "pull", "repoid:r").stdout.strip()
    assert client("jobs", *client.target, "cancel", job).stdout == f"Cancelled job {job}\n"
    watched = client("jobs", "watch", job, *client.target)
    assert watched.returncode == 1 and "cancelled by `admin`" in watched.stderr
    assert client("jobs", *client.target, "list", "--state=cancelled").stdout.splitlines()[1].split()[:4] == [
        job,
        "cancelled",
        "pull",
        "r",
    ]
    upstream.flowing.set()
    assert client("jobs", *client.target, "retry", job).returncode == 0
    assert client("jobs", *client.target, "watch", job).stdout == '"Pulled from `r`"\n'


def test_help_suggestions_and_completions(client):
    assert "fork_repo" in client("api", "--help").stdout
    assert "fork_name" in client("api", "fork_repo", "--help").stdout == client("api", "help", "fork_repo").stdout
    slips = [(["get_repoz", "repoid:r"], "did you mean `get_repo`"), (["get_repo", "repid:r"], "did you mean `repoid`")]
    for arguments, hint in slips:
        done = client("api", *client.target, *arguments)
        assert done.returncode == 1 and hint in done.stderr
    assert client("api", *client.target, "get_repo", "repoid=r").returncode == 2
    script = client("completions", "bash").stdout
    assert "get_repo_nodes" in script and subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_users_text_cannot_steer_the_terminal(client, admin, new_upstream):
    text = "a\x1b[2J\x7f\x9b\u202e\u2066\u200f\rb"
    admin("create_repo", repo_name="r", repo_type="git", description=text)
    upstream = new_upstream("git")
    upstream.script = [(403, {"Content-Type": "text/plain; charset=utf-8"}, text.encode())] * 2
    job = admin.finish("create_repo", repo_name="m", repo_type="git", clone_uri=upstream.url)["job_id"]

    names = ("repoyard", "kallithea-api", "rhodecode-api")
    runs = [client("jobs", *client.target, *words) for words in (["list"], ["watch", job])]
    for name, arguments in itertools.product(names, (["get_repo", "repoid:r"], ["lock", f"repoid:{text}"])):
        runs.append(client(*["api"] * (name == "repoyard"), *client.target, *arguments, name=name))
    for done in runs:
        printed = done.stdout + done.stderr
        assert "\\u202e" in printed and printed.replace("\n", "").isprintable(), done
    assert json.loads(runs[2].stdout)["description"] == text
