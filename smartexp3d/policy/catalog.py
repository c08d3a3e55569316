"""Policies by name."""

import math
from random import Random

from smartexp3d.policy.baselines import FixedRandom, Greedy
from smartexp3d.policy.scout import Scout
from smartexp3d.policy.smart_exp3 import Rules, SmartExp3
from smartexp3d.policy.types import Policy

SCOUT = "smart-exp3-scout"

_EXP3_FAMILY = {
    "smart-exp3": Rules(),
    "smart-exp3-no-reset": Rules(resets=False),
    "hybrid-block-exp3": Rules(resets=False, smart=False),
    "block-exp3": Rules(resets=False, smart=False, coin=False),
    "exp3": Rules(resets=False, smart=False, coin=False, beta=0.0),
}

POLICY_NAMES = (SCOUT, *_EXP3_FAMILY, "greedy", "fixed-random")


def create_policy(name: str, rng: Random, *, scale_mbps: float | None = None) -> Policy:
    """A new policy that draws from `rng` alone.

    `scale_mbps` is the rate that counts as a full gain. Without it, the recent peak does.
    """
    if scale_mbps is not None and not 0 < scale_mbps < math.inf:
        raise ValueError(f"scale_mbps must be a positive number or None, not {scale_mbps}")
    if name == SCOUT:
        return Scout(rng, SmartExp3(rng, Rules(), scale_mbps))
    if name in _EXP3_FAMILY:
        return SmartExp3(rng, _EXP3_FAMILY[name], scale_mbps)
    if name == "greedy":
        return Greedy(rng)
    if name == "fixed-random":
        return FixedRandom(rng)
    raise ValueError(f"no policy is called {name!r}; choose from {', '.join(POLICY_NAMES)}")
