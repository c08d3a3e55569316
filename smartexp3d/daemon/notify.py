"""Telling systemd how the service is doing: the sd_notify(3) protocol."""

import os
import socket
import time
from contextlib import suppress

from smartexp3d.text import printable

# systemd drops a datagram that is longer than 4096 bytes, along with any WATCHDOG in it.
_MAX_VALUE_CHARACTERS = 500


def notify(**fields: str) -> None:
    """Send fields such as READY="1". Never blocks or raises, and does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if "RELOADING" in fields:
        fields["MONOTONIC_USEC"] = str(time.monotonic_ns() // 1000)
    # A newline in a network's name would otherwise start a field of its own.
    message = "\n".join(
        f"{name}={printable(value)[:_MAX_VALUE_CHARACTERS]}" for name, value in fields.items()
    )
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(
            message.encode(),
            socket.MSG_DONTWAIT,
            "\0" + address[1:] if address.startswith("@") else address,
        )
