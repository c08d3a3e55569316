"""The tables of `history` and `probe`."""

import time

from smartexp3d.ctl.status import format_goodput
from smartexp3d.ctl.table import Column, Row, render_table
from smartexp3d.ctl.terminal import RED, Terminal
from smartexp3d.protocol import ProbeEntry, SwitchEntry
from smartexp3d.text import format_size

_HISTORY_COLUMNS = (
    Column("TIME"),
    Column("FROM", drop_order=2, is_name=True),
    Column("TO", is_name=True),
    Column("TOOK", right=True, drop_order=1),
    Column("REASON", drop_order=3),
)
_PROBE_COLUMNS = (
    Column("NETWORK", is_name=True),
    Column("GOODPUT", right=True),
    Column("COST", right=True, drop_order=1),
)


def render_history(switches: list[SwitchEntry], terminal: Terminal) -> list[str]:
    if not switches:
        return ["No switches yet."]
    return render_table(terminal, _HISTORY_COLUMNS, [_switch_row(switch) for switch in switches])


def _switch_row(switch: SwitchEntry) -> Row:
    delay_s = switch["delay_s"]
    cells = {
        "TIME": time.strftime("%b %d %H:%M:%S", time.localtime(switch["time"])),
        "FROM": switch["previous"] or "-",
        "TO": switch["network"],
        "TOOK": "-" if not delay_s else f"{delay_s:.2f} s",
        "REASON": switch["reason"],
    }
    if switch["succeeded"]:
        return Row(cells, switch["why"])
    return Row(cells, f"FAILED: {switch['why']}", RED)


def render_probes(probes: list[ProbeEntry], terminal: Terminal) -> list[str]:
    if not probes:
        return terminal.paragraph("No network is up to be measured. See: smartexp3ctl status")
    return render_table(terminal, _PROBE_COLUMNS, [_probe_row(probe) for probe in probes])


def _probe_row(probe: ProbeEntry) -> Row:
    mbps = probe["goodput_mbps"]
    cells = {
        "NETWORK": probe["network"],
        "GOODPUT": "-" if mbps is None else format_goodput(mbps, probe["goodput_at_least"]),
        "COST": format_size(probe["wire_bytes"]),
    }
    return Row(cells, probe["note"] or "")
