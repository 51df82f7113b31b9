"""The far end of the pool: a template process that warms up once, and forks a worker whenever asked.

A new worker thus takes milliseconds, and shares the compiled model's memory with the others.
"""

import contextlib
import gc
import os
import pickle
import signal
import socket
import struct
import sys
import traceback

LENGTH = struct.Struct("!I")
_TRACE_CHARACTERS = 4000
_GC_ALLOCATIONS = 20_000  # At Python's own 700, collections take a fifth of a solve.


def frame(value: object) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(data)) + data


def _receive(channel: socket.socket) -> bytes:
    head = channel.recv(LENGTH.size, socket.MSG_WAITALL)
    if len(head) < LENGTH.size:
        raise ConnectionResetError
    return channel.recv(LENGTH.unpack(head)[0], socket.MSG_WAITALL)


def _attempt(request: bytes) -> bytes:
    try:
        function, arguments, timeout_s = pickle.loads(request)
        # The kernel ends this process at the limit, even in the middle of compiled code.
        signal.setitimer(signal.ITIMER_REAL, timeout_s)
        return frame((True, function(*arguments)))
    except Exception:
        return frame((False, traceback.format_exc()[-_TRACE_CHARACTERS:]))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _work(channel: socket.socket) -> None:
    try:
        while True:
            channel.sendall(_attempt(_receive(channel)))
    finally:
        os._exit(0)


def _reap(*_: object) -> None:
    """Waiting for a worker adds its processor time to this process's account, where monitors find it."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def main() -> None:
    control = socket.socket(fileno=int(sys.argv[1]))
    control.setblocking(True)
    with contextlib.suppress(ConnectionError):
        control.sendall(_attempt(_receive(control)))
        gc.freeze()  # A collection in a worker would otherwise copy every page.
        gc.set_threshold(_GC_ALLOCATIONS)
        signal.signal(signal.SIGCHLD, _reap)
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            with socket.socket(fileno=descriptors[0]) as channel:
                if os.fork() == 0:
                    control.close()
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    _work(channel)
    # The pool is gone, perhaps by SIGKILL. This process leads a group that holds only its workers.
    os.killpg(os.getpid(), signal.SIGKILL)
