"""Estimates of each network's present rate, from noisy and irregular samples.

Everything is in logarithms, so that a difference is a ratio and noise is the same at any speed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, sqrt

# Added to every rate, so that zero has a logarithm and two dead links are equal.
_FLOOR_MBPS = 0.01
# The noise that is assumed at first, and how many samples that assumption is worth.
_FIRST_NOISE = 0.1
_FIRST_NOISE_SAMPLES = 2
_NOISE_SAMPLES = 30
_LEAST_NOISE = 0.02
# How much a true rate is taken to wander in a slot, as a share of the noise's variance.
_DRIFT = 0.05
# A sample this many deviations from the estimate is a change, not noise.
_JUMP = 3.0


def level_of(rate_mbps: float) -> float:
    return log(rate_mbps + _FLOOR_MBPS)


@dataclass(slots=True)
class Estimate:
    level: float
    doubt: float  # the level's variance, in units of one sample's
    slot: int  # of the latest sample
    latest: float  # that sample's level


class Tracker:
    """A Kalman filter for each network, which starts afresh when the rate jumps."""

    def __init__(self) -> None:
        self.estimates: dict[str, Estimate] = {}
        self.slot = 0
        self._variance = _FIRST_NOISE**2
        self._variance_samples = _FIRST_NOISE_SAMPLES

    @property
    def noise(self) -> float:
        """The standard deviation of one sample."""
        return max(sqrt(self._variance), _LEAST_NOISE)

    def keep_only(self, networks: Sequence[str]) -> None:
        self.estimates = {name: self.estimates[name] for name in networks if name in self.estimates}

    def doubt(self, network: str) -> float:
        estimate = self.estimates[network]
        return estimate.doubt + _DRIFT * (self.slot - estimate.slot)

    def add(self, network: str, rate_mbps: float) -> None:
        level = level_of(rate_mbps)
        estimate = self.estimates.get(network)
        if estimate is None:
            self.estimates[network] = Estimate(level, 1.0, self.slot, level)
            return
        doubt = self.doubt(network)
        surprise = abs(level - estimate.level) / sqrt(doubt + 1)
        limit = _JUMP * self.noise
        trust = 1.0 if surprise > limit else doubt / (doubt + 1)
        estimate.level += trust * (level - estimate.level)
        estimate.doubt, estimate.slot, estimate.latest = trust, self.slot, level
        self._variance_samples = min(self._variance_samples + 1, _NOISE_SAMPLES)
        self._variance += (min(surprise, limit) ** 2 - self._variance) / self._variance_samples
