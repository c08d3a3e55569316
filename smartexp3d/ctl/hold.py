"""`hold`: run a command, and keep a connection to the daemon open for as long as it runs."""

import signal
import socket
import subprocess
import threading
import time
from argparse import Namespace
from contextlib import suppress

from smartexp3d.ctl.client import UnreachableError, exchange
from smartexp3d.ctl.terminal import complain
from smartexp3d.protocol import RefusedError

_RETRY_S = 0.5
_NOT_EXECUTABLE, _NOT_FOUND, _KILLED_BASE = 126, 127, 128  # as in a shell


def run(arguments: Namespace) -> int:
    words = arguments.words[1:] if arguments.words[:1] == ["--"] else arguments.words
    if not words:
        raise RefusedError(
            "hold needs a command, as in: smartexp3ctl hold -- rsync -a photos/ nas:",
            bad_input=True,
        )
    try:
        connection = _take_hold(arguments.socket)
    except UnreachableError:
        # With no daemon there are no switches to hold back, so a backup need not fail.
        complain(f"No daemon answers on {arguments.socket}. The hold begins when one does.")
        connection = None
    threading.Thread(target=_keep_hold, args=(arguments.socket, connection), daemon=True).start()
    return _run_command(words)


def _take_hold(path: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        exchange(connection, path, "hold")
    except RefusedError:
        connection.close()
        raise
    connection.settimeout(None)
    return connection


def _keep_hold(path: str, connection: socket.socket | None) -> None:
    """Take the hold again whenever the daemon restarts."""
    while True:
        if connection:
            with connection, suppress(OSError):
                connection.recv(1)
        time.sleep(_RETRY_S)
        try:
            connection = _take_hold(path)
        except RefusedError:
            connection = None


def _run_command(words: list[str]) -> int:
    # Caught before the command starts, so that no early signal ends us and leaves it running.
    early: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: early.append(received))
    try:
        process = subprocess.Popen(words, close_fds=False)  # keeps a caller's 3<file and <(...)
    except OSError as error:
        complain(f"Cannot run {words[0]}: {error.strerror}.")
        return _NOT_FOUND if isinstance(error, FileNotFoundError) else _NOT_EXECUTABLE
    # The terminal sends these to the command too, which decides whether to end.
    for number in (signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: process.send_signal(received))
    for received in early:
        process.send_signal(received)
    exit_code = process.wait()
    return exit_code if exit_code >= 0 else _KILLED_BASE - exit_code
