"""Policy against policy.

A slot resembles its neighbours, and devices that share networks move together. So the unit of
evidence is a period, in which all devices count as one.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from smartexp3d.config.schema import NETWORKMANAGER_ALONE
from smartexp3d.lab.simulation.stats import Interval, mean_interval

WINDOW_S = 1800  # stands in for a period where there is no schedule


class _Period(NamedTuple):
    scheduled: bool
    number: int


@dataclass(slots=True)
class Mean:
    total: float = 0.0
    count: int = 0

    def add(self, value: float) -> None:
        self.total += value
        self.count += 1

    @property
    def value(self) -> float:
        return self.total / self.count


class PolicyResult(NamedTuple):
    policy: str
    periods: int
    goodput_mbps: Interval
    rounds: int  # in which both it and the baseline ran
    gain_mbps: Interval | None  # over the baseline


class Comparison:
    def __init__(self) -> None:
        # By policy, then period, then device.
        self._means: dict[str, dict[_Period, dict[str, Mean]]] = defaultdict(
            lambda: defaultdict(lambda: defaultdict(Mean))
        )

    def add(self, policy: str, device: str, period: int | None, time: float, mbps: float) -> None:
        key = _Period(False, int(time // WINDOW_S)) if period is None else _Period(True, period)
        self._means[policy][key][device].add(mbps)

    def results(self) -> list[PolicyResult]:
        """The baseline comes first: NetworkManager alone if it ran."""
        policies = sorted(self._means, key=lambda policy: (policy != NETWORKMANAGER_ALONE, policy))
        rounds = {policy: self._rounds(policy) for policy in policies}
        results = []
        for policy in policies:
            ours, baseline = rounds[policy], rounds[policies[0]]
            shared = [] if policy == policies[0] else sorted(ours.keys() & baseline.keys())
            gains = [_gain(ours[each], baseline[each]) for each in shared]
            values = [_average(devices.values()) for devices in self._means[policy].values()]
            gain = mean_interval(gains) if gains else None
            results.append(
                PolicyResult(policy, len(values), mean_interval(values), len(gains), gain)
            )
        return results

    def _rounds(self, policy: str) -> dict[_Period, dict[str, Mean]]:
        """A round has a period for each scheduled policy."""
        length = sum(any(each.scheduled for each in periods) for periods in self._means.values())
        rounds: dict[_Period, dict[str, Mean]] = defaultdict(lambda: defaultdict(Mean))
        for period, devices in self._means[policy].items():
            key = _Period(True, period.number // length) if period.scheduled else period
            for device, mean in devices.items():
                rounds[key][device].add(mean.value)
        return rounds


def _gain(ours: dict[str, Mean], baseline: dict[str, Mean]) -> float:
    """Each device against itself where it ran both, since one may sit nearer the access point."""
    if both := ours.keys() & baseline.keys():
        return fmean(ours[device].value - baseline[device].value for device in both)
    return _average(ours.values()) - _average(baseline.values())


def _average(means: Iterable[Mean]) -> float:
    return fmean(mean.value for mean in means)
