"""The command line, run as a user runs it."""

import contextlib
import subprocess
import sys
import time

from tests.support.waiting import PATIENCE_S

TSCS = (sys.executable, "-m", "tscs")


def tscs(*arguments, status=0, stdin=None):
    done = subprocess.run(
        [*TSCS, *map(str, arguments)], input=stdin, capture_output=True, text=True, check=False
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


@contextlib.contextmanager
def background(log_file, *command, env=None):
    with log_file.open("ab") as log:
        process = subprocess.Popen([*map(str, command)], stdout=log, stderr=log, env=env)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()


def wait_for(condition, timeout_s=PATIENCE_S):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.1)
    return value
