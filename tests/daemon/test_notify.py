import os
import socket

import pytest

from smartexp3d.daemon.notify import notify


@pytest.fixture(params=["path", "abstract"])
def systemd(request, tmp_path, monkeypatch):
    address = str(tmp_path / "notify") if request.param == "path" else f"@notify-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as receiver:
        receiver.bind(address.replace("@", "\0"))
        receiver.settimeout(5)
        yield receiver


def test_fields_arrive_in_one_datagram(systemd):
    notify(READY="1", STATUS="Using Café")
    assert systemd.recv(9000).decode() == "READY=1\nSTATUS=Using Café"


def test_a_name_cannot_add_a_field(systemd):
    notify(STATUS="Using x\nMAINPID=1\udcff")
    assert systemd.recv(9000) == rb"STATUS=Using x\nMAINPID=1\udcff"


def test_a_long_status_still_fits_a_datagram(systemd):
    notify(STATUS="\N{GRINNING FACE}" * 5000, WATCHDOG="1")
    message = systemd.recv(90000)
    assert len(message) < 4096
    assert message.endswith(b"\nWATCHDOG=1")


def test_a_full_socket_does_not_block(systemd):
    for _ in range(2000):
        notify(WATCHDOG="1")
    assert systemd.recv(9000) == b"WATCHDOG=1"
