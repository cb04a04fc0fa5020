"""Running whole programs as a user would, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil

EXAMPLES = Path(__file__).parents[2] / "examples"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port(count=1):
    """The first of `count` free ports in a row."""
    while True:
        with contextlib.ExitStack() as held, contextlib.suppress(OSError, OverflowError):
            first = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for port in range(first + 1, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


def torchrun(ranks):
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    return ["-m", "torch.distributed.run", "--nproc-per-node", ranks, *address]


def python(*args):
    """The output of a program that must succeed."""
    command = [sys.executable, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def running(*args):
    """A program that is killed afterwards, with all that it started."""
    process = psutil.Popen([sys.executable, *map(str, args)])
    try:
        yield process
    finally:
        kill_tree(process)


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()


def until(condition, seconds=120):
    """The first true value of `condition()`. A refused connection counts as false."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.1)
    raise TimeoutError


def post(port, body, path="/"):
    """The status and text of the answer. `body` is text, or else is sent as JSON."""
    data = (body if isinstance(body, str) else json.dumps(body)).encode()
    headers = {"Content-Type": "application/json"}
    return _ask(urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, headers))


def _ask(request):
    try:
        with _DIRECT.open(request, timeout=100) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def get(port, path):
    return _ask(urllib.request.Request(f"http://127.0.0.1:{port}{path}"))
