"""The kernel's running totals."""

import os
from pathlib import Path

import psutil

from smartexp3d.measure.model import Counters

# Not /proc/net, which systemd's ProcSubset=pid hides.
_PROC_NET = Path("/proc/self/net")
_READ_BYTES = 16_384


def interface_counters() -> dict[str, Counters]:
    return {
        name: Counters(each.bytes_recv, each.bytes_sent, each.packets_recv, each.packets_sent)
        for name, each in psutil.net_io_counters(pernic=True, nowrap=False).items()
    }


class Statistic:
    """One figure of /proc/net/snmp or netstat, where a line of names precedes one of values."""

    def __init__(self, file_name: str, group: str, name: str) -> None:
        self._file = (_PROC_NET / file_name).open("rb", buffering=0)
        self._prefix = f"{group}: ".encode()
        lines = self._read().splitlines()
        names = next(line for line in lines if line.startswith(self._prefix)).split()
        self._column = names.index(name.encode())

    def __del__(self) -> None:
        self._file.close()

    def value(self) -> int:
        text = self._read()
        values = text[text.rindex(b"\n" + self._prefix) + 1 :]
        return int(values.split(None, self._column + 1)[self._column])

    def _read(self) -> bytes:
        return os.pread(self._file.fileno(), _READ_BYTES, 0)


def udp_packets() -> tuple[int, int]:
    """The machine's UDP packets, received and sent. A large datagram counts by its fragments."""
    lines = [line.split() for line in (_PROC_NET / "snmp").read_text().splitlines()]
    totals = {
        names[0].rstrip(":") + name: int(value)
        for names, values in zip(lines[::2], lines[1::2], strict=True)
        for name, value in zip(names[1:], values[1:], strict=True)
    }
    ipv6_file = _PROC_NET / "snmp6"
    for line in ipv6_file.read_text().splitlines() if ipv6_file.exists() else ():
        name, value = line.split()
        name = name.replace("6", "", 1)
        totals[name] = totals.get(name, 0) + int(value)
    return (
        totals["UdpInDatagrams"] + totals["UdpInErrors"] + totals["IpReasmReqds"],
        totals["UdpOutDatagrams"] + totals["IpFragCreates"],
    )
