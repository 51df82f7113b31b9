"""Jobs for the solvers' tests, in a module that a worker process can import."""

import os
import signal
import time
from pathlib import Path

warmed = False


def warm_up():
    global warmed
    warmed = True


def failing_warm_up():
    raise RuntimeError("no compiler")


def whereabouts(_):
    return warmed, os.getpid(), os.getppid()


def double(value):
    return value * 2


def fail(_):
    raise ValueError("singular matrix")


def crash(_):
    os.kill(os.getpid(), signal.SIGKILL)


def hang(note):
    """Write the process id to the file `note`, then wait until that file is gone."""
    path = Path(note)
    path.with_suffix(".new").write_text(str(os.getpid()))
    path.with_suffix(".new").rename(path)
    while path.exists():
        time.sleep(0.05)
    return "released"
