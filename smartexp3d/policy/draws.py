"""Random choices built on `Random.random` alone, which every Python version keeps the same."""

from collections.abc import Mapping, Sequence
from random import Random


def pick(rng: Random, networks: Sequence[str]) -> str:
    """One of `networks`, all equally likely. A lone candidate uses up no random number."""
    if len(networks) == 1:
        return networks[0]
    return networks[int(rng.random() * len(networks))]


def draw(rng: Random, probabilities: Mapping[str, float]) -> str:
    """One network, by probabilities that sum to 1."""
    remaining = rng.random()
    for network, probability in probabilities.items():
        remaining -= probability
        if remaining < 0:
            return network
    return next(reversed(list(probabilities)))  # rounding left the sum just under 1
