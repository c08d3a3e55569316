"""`watch`: the status screen, kept up to date."""

import json
import os
import select
import signal
import sys
import termios
import time
import tty
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from smartexp3d.ctl.client import UnreachableError, ask
from smartexp3d.ctl.status import render_status
from smartexp3d.ctl.terminal import DIM, RED, Terminal, complain, understands_escapes
from smartexp3d.protocol import Status

REFRESH_S = 1.0

_ENTER_SCREEN = "\x1b[?1049h\x1b[?25l"  # the alternate screen, without a cursor
_LEAVE_SCREEN = "\x1b[?25h\x1b[?1049l"
_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[2K", "\x1b[J"


def run(arguments: Namespace) -> int:
    ask(arguments.socket, "status")  # a daemon that is down from the start is an error
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        if arguments.json or not understands_escapes(sys.stdout):
            _stream(arguments.socket, as_json=arguments.json)
        else:
            _full_screen(arguments.socket)
    return 0


def _poll(path: str) -> Status | UnreachableError:
    try:
        status: Status = ask(path, "status")
    except UnreachableError as error:
        return error
    return status


def _stream(path: str, *, as_json: bool) -> None:
    """For a pipe: one status for each slot, and one for each change in between."""
    shown: object = None
    while True:
        status = _poll(path)
        if isinstance(status, UnreachableError):
            if shown is not None:
                complain(str(status))
            shown = None
        elif (news := _news(status)) != shown:
            shown = news
            if as_json:
                print(json.dumps(status), flush=True)
            else:
                lines = render_status(status, Terminal.of(sys.stdout), with_recent=True)
                print(time.strftime("--- %H:%M:%S"), *lines, "", sep="\n", flush=True)
        time.sleep(REFRESH_S)


def _news(status: Status) -> object:
    pinned = status["pin"] and status["pin"]["network"]
    return status["slot"], status["in_use"], status["paused"], pinned, status["warnings"]


def _full_screen(path: str) -> None:
    while True:
        with _screen() as keyboard:
            key = b""
            while key not in (b"q", b"Q", b"\x1a"):
                _draw(_poll(path))
                ready = select.select(keyboard, [], [], REFRESH_S)[0]
                key = (os.read(ready[0], 1) or b"q") if ready else b""
        if key != b"\x1a":
            return
        os.kill(0, signal.SIGTSTP)  # Ctrl-Z, now that the terminal is as the shell left it


@contextmanager
def _screen() -> Iterator[list[int]]:
    """Yields the descriptors to read keys from."""
    with ExitStack() as undo:
        keyboard = [0] if os.isatty(0) else []
        if keyboard:
            undo.callback(termios.tcsetattr, 0, termios.TCSAFLUSH, termios.tcgetattr(0))
            tty.setcbreak(0)
            mode = termios.tcgetattr(0)
            mode[tty.CC][termios.VSUSP] = 0
            termios.tcsetattr(0, termios.TCSANOW, mode)
        undo.callback(print, _LEAVE_SCREEN, end="", flush=True)
        print(_ENTER_SCREEN, end="")
        yield keyboard


def _draw(status: Status | UnreachableError) -> None:
    terminal = Terminal.of(sys.stdout)
    if isinstance(status, UnreachableError):
        lines, facts = terminal.paragraph(str(status), RED), "waiting for the daemon"
    else:
        lines = render_status(status, terminal, with_recent=True)
        facts = f"{status['policy']}, slot {status['slot']}"
    room = max((os.get_terminal_size(sys.stdout.fileno()).lines or 24) - 2, 1)
    if len(lines) > room:
        facts = f"{len(lines) - room} more lines do not fit"
    footer = terminal.shorten(terminal.safe(f"q quits; {facts}"), terminal.columns - 1)
    frame = (*lines[:room], "", terminal.paint(footer, DIM))
    print(_HOME + "\n".join(_CLEAR_LINE + line for line in frame), end=_CLEAR_BELOW, flush=True)
