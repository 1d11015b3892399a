"""Servers that a test starts in the namespaces of .ci/test-cluster, and stops by their process ids."""

import socket
import subprocess
import time
from contextlib import contextmanager

import pytest


def require_isolation():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.exit("Run these tests with `make test-cluster`, which gives them a network of their own.", 77)


@contextmanager
def daemon(log, *command, env=None):
    with log.open("w") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=env)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_until(condition, report, patience=200):
    """The condition's first true value. `report()` explains a failure."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, report()
        time.sleep(0.05)
    return value
