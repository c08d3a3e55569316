"""One device on a recorded trace, beside the best that hindsight allows."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from smartexp3d.lab.simulation.delays import Delay
from smartexp3d.lab.simulation.engine import Run
from smartexp3d.lab.simulation.stats import Interval, median_interval
from smartexp3d.lab.simulation.trace import Trace
from smartexp3d.lab.simulation.world import MB_PER_MBPS_SLOT, Experiment, Group, Scenario

_PAPER_SCALE_MBPS = 64.0
_CELLULAR = re.compile(r"cell|mobile|wwan|(?<![a-z0-9])(lte|[345]g)(?![a-z0-9])", re.I)
_WIFI = re.compile(r"wi-?fi|wlan", re.I)  # "WiFi 5G" is a band


class Replayed(NamedTuple):
    download_mb: float
    switching_cost_mb: float
    switches: int


def trace_scenario(name: str, trace: Trace, delays: Mapping[str, Delay] | None = None) -> Scenario:
    """`delays` overrides the kind of delay that a network's name suggests."""
    return Scenario(
        name,
        len(trace.rates_mbps),
        {
            slot: dict(zip(trace.networks, rates, strict=True))
            for slot, rates in enumerate(trace.rates_mbps, start=1)
        },
        {network: _delay_by_name(network) for network in trace.networks} | dict(delays or {}),
        (Group("device", 1, {1: trace.networks}),),
        # Above the paper's scale, gains would be cut off and fast networks would look alike.
        max(_PAPER_SCALE_MBPS, *map(max, trace.rates_mbps)),
    )


def replay_run(experiment: Experiment, index: int) -> Replayed:
    run = Run(experiment, index)
    for _ in run.play():
        pass
    (device,) = run.devices
    return Replayed(device.download_mb, device.switching_cost_mb, device.switches)


def oracle_mb(trace: Trace) -> float:
    """The download of a device that is on the fastest network in every slot, at no cost."""
    return sum(map(max, trace.rates_mbps)) * MB_PER_MBPS_SLOT


def best_fixed(trace: Trace) -> tuple[str, float]:
    """The best network to stay on throughout, and its download."""
    totals = dict(zip(trace.networks, map(sum, zip(*trace.rates_mbps, strict=True)), strict=True))
    network = max(totals, key=totals.__getitem__)
    return network, totals[network] * MB_PER_MBPS_SLOT


def summarise(trace: Trace, runs: Sequence[Replayed]) -> dict[str, Interval]:
    """Medians over the runs."""
    most_mb = oracle_mb(trace)
    return {
        "download_mb": median_interval([run.download_mb for run in runs]),
        "switching_cost_mb": median_interval([run.switching_cost_mb for run in runs]),
        "switches": median_interval([run.switches for run in runs]),
        "share_of_oracle": median_interval([share(run.download_mb, most_mb) for run in runs]),
    }


def share(download_mb: float, most_mb: float) -> float:
    return min(download_mb / most_mb, 1.0) if most_mb else 1.0


def _delay_by_name(network: str) -> Delay:
    return Delay.CELLULAR if _CELLULAR.search(network) and not _WIFI.search(network) else Delay.WIFI
