"""Smart EXP3 with scouting: standby networks are measured while traffic stays put.

The learner chooses between the network in use and the cold ones, by the paper's rules.
Standby networks are asleep to it, and traffic goes to one only after a look.
"""

from collections.abc import Mapping, Sequence
from math import exp, inf, log, sqrt
from random import Random

from smartexp3d.policy.draws import pick
from smartexp3d.policy.rates import check_rate
from smartexp3d.policy.smart_exp3 import SmartExp3
from smartexp3d.policy.tracking import Tracker, level_of
from smartexp3d.policy.types import Decision, Reason, Situation

_LEAST_LEAD = 0.04
_DEVIATIONS = 1.5
_FAR_BETTER = log(2.5)
_LEAST_BOLDNESS = 1 / 16


class Scout:
    def __init__(self, rng: Random, learner: SmartExp3) -> None:
        self._rng = rng
        self._learner = learner
        self._tracker = Tracker()
        self._networks: tuple[str, ...] = ()
        self._current: str | None = None
        self._decision: Decision | None = None  # while it awaits its sample
        self._home: str | None = None  # what traffic left, to try a cold network
        self._is_trying_cold = False
        self._boldness = 1.0
        self._promise: tuple[str, float] | None = None

    def decide(self, situation: Situation) -> Decision:
        if situation.networks != self._networks:
            self._networks = situation.networks
            self._tracker.keep_only(situation.networks)
        current = self._current if situation.current is None else situation.current
        awake = situation.awake()
        spares = [name for name in awake if name in situation.standby and name != current]
        if spares and current not in awake:
            decision = self._take_refuge(situation, spares)
        else:
            decision = self._ask_learner(situation, current, spares)
        self._current = decision.network
        self._decision = decision
        return decision

    def observe(self, rate_mbps: float, scouted_mbps: float | None = None) -> str | None:
        if scouted_mbps is not None:
            check_rate(scouted_mbps)
        self._learner.observe(rate_mbps)
        decision, self._decision = self._decision, None
        if decision is None or decision.network is None:
            return None
        if not self._is_trying_cold:
            self._home = None
        self._is_trying_cold = False
        self._tracker.slot += 1
        self._tracker.add(decision.network, rate_mbps)
        if self._promise and self._promise[0] == decision.network:
            if level_of(rate_mbps) < self._promise[1] + log(0.8):
                self._boldness = max(self._boldness / 4, _LEAST_BOLDNESS)
            else:
                self._boldness = min(self._boldness * 2, 1.0)
        self._promise = None
        if decision.scout is None or scouted_mbps is None:
            return None
        self._learner.overhear(decision.scout, scouted_mbps)
        self._tracker.add(decision.scout, scouted_mbps)
        own, other = (self._tracker.estimates[n] for n in (decision.network, decision.scout))
        lead = other.level - own.level
        if lead < _LEAST_LEAD + _DEVIATIONS * self._tracker.noise * sqrt(own.doubt + other.doubt):
            return None
        is_sure = lead >= _FAR_BETTER and self._boldness == 1
        if not is_sure and self._rng.random() >= self._boldness * 3 * (1 - exp(-lead)):
            return None
        self._promise = decision.scout, other.level
        self._current = decision.scout
        return decision.scout

    def probabilities(self) -> Mapping[str, float]:
        return self._learner.probabilities()

    def _take_refuge(self, situation: Situation, spares: Sequence[str]) -> Decision:
        """The network in use is lost or blocked: go to the best standby one."""
        estimates = self._tracker.estimates
        if known := [name for name in spares if name in estimates]:
            refuge, reason = max(known, key=lambda name: estimates[name].level), Reason.GREEDY
        elif self._decision and self._decision.network in spares:
            refuge, reason = str(self._decision.network), Reason.EXPLORE
        else:
            refuge, reason = pick(self._rng, spares), Reason.EXPLORE
        others = frozenset(situation.networks) - {refuge}
        decision = self._learner.decide(Situation(situation.networks, refuge, blocked=others))
        return decision._replace(reason=reason)

    def _ask_learner(
        self, situation: Situation, current: str | None, spares: Sequence[str]
    ) -> Decision:
        asleep = situation.blocked.union(name for name in spares if name != self._home)
        decision = self._learner.decide(Situation(situation.networks, current, blocked=asleep))
        if decision.network != current:
            if decision.network not in situation.standby:
                self._is_trying_cold = True
                self._home = current if self._home is None else self._home
            return decision
        if not spares:
            return decision
        reason = Reason.STAY if decision.reason is Reason.ONLY_NETWORK else decision.reason
        return decision._replace(reason=reason, scout=max(spares, key=self._hope))

    def _hope(self, network: str) -> float:
        estimate = self._tracker.estimates.get(network)
        if estimate is None:
            return inf
        return estimate.level + 0.3 * (self._tracker.slot - estimate.slot)
