"""The two policies without weights that the paper compares itself with."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from random import Random

from smartexp3d.policy.draws import pick
from smartexp3d.policy.rates import MeanRates, check_rate
from smartexp3d.policy.types import Decision, Reason, Situation

_NO_NETWORK = Decision(None, Reason.NO_NETWORK)


class SlotBySlot(ABC):
    """A policy without blocks: it chooses anew after each sample."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._networks: tuple[str, ...] = ()
        self._decision = _NO_NETWORK
        self._awaits_sample = False

    def decide(self, situation: Situation) -> Decision:
        if situation.networks != self._networks:
            self._set_networks(situation.networks)
            self._networks = situation.networks
        awake = situation.awake()
        if not awake:
            self._decision = _NO_NETWORK
        elif not self._awaits_sample or self._decision.network not in awake:
            self._decision = self._choose(awake)
        self._awaits_sample = True
        return self._decision

    def observe(self, rate_mbps: float, scouted_mbps: float | None = None) -> None:
        check_rate(rate_mbps)
        if self._awaits_sample and self._decision.network is not None:
            self._learn(self._decision.network, rate_mbps)
        self._awaits_sample = False

    def probabilities(self) -> Mapping[str, float]:
        chosen = self._decision.network
        if chosen is None:
            return {network: 1 / len(self._networks) for network in self._networks}
        chances = dict.fromkeys(self._networks, 0.0)
        chances[chosen] = 1.0
        return chances

    @abstractmethod
    def _choose(self, awake: Sequence[str]) -> Decision: ...

    def _set_networks(self, networks: Sequence[str]) -> None:  # noqa: B027 (optional)
        """Called before `_networks` changes."""

    def _learn(self, network: str, rate_mbps: float) -> None:  # noqa: B027 (optional)
        """Called with each sample."""


class Greedy(SlotBySlot):
    """Tries each network once, then always takes the highest mean rate."""

    def __init__(self, rng: Random) -> None:
        super().__init__(rng)
        self._means = MeanRates()

    def _choose(self, awake: Sequence[str]) -> Decision:
        if len(awake) == 1:
            return Decision(awake[0], Reason.ONLY_NETWORK)
        if unexplored := self._means.unexplored(awake):
            return Decision(pick(self._rng, unexplored), Reason.EXPLORE)
        return Decision(pick(self._rng, self._means.best(awake)), Reason.GREEDY)

    def _set_networks(self, networks: Sequence[str]) -> None:
        for network in set(self._networks).difference(networks):
            self._means.forget(network)

    def _learn(self, network: str, rate_mbps: float) -> None:
        self._means.add(network, rate_mbps)


class FixedRandom(SlotBySlot):
    """Picks a network at random, and keeps it for as long as it can be used."""

    def _choose(self, awake: Sequence[str]) -> Decision:
        if self._decision.network in awake:
            return self._decision
        return Decision(pick(self._rng, awake), Reason.FIXED)
