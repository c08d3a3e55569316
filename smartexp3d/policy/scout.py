"""Smart EXP3 with scouting: standby networks are measured while traffic stays put.

The learner chooses between the network in use and the cold ones, by the paper's rules.
Standby networks are asleep to it: traffic goes to one only after a look.
"""

from collections.abc import Mapping, Sequence
from random import Random

from smartexp3d.policy.caution import Caution
from smartexp3d.policy.draws import pick
from smartexp3d.policy.lookout import Lookout
from smartexp3d.policy.rates import check_rate
from smartexp3d.policy.smart_exp3 import SmartExp3
from smartexp3d.policy.types import Decision, Reason, Situation


class Scout:
    def __init__(self, rng: Random, learner: SmartExp3) -> None:
        self._rng = rng
        self._learner = learner
        self._lookout = Lookout()
        self._caution = Caution(rng)
        self._networks: tuple[str, ...] = ()
        self._current: str | None = None
        self._pending: Decision | None = None  # until its sample comes
        self._probabilities: Mapping[str, float] = {}
        # What traffic left in order to try cold networks. The learner may go back to it unseen.
        self._home: str | None = None
        self._is_trying_cold = False

    def decide(self, situation: Situation) -> Decision:
        if situation.networks != self._networks:
            self._networks = situation.networks
            self._lookout.keep_only(situation.networks)
        current = self._current if situation.current is None else situation.current
        awake = situation.awake()
        spares = [name for name in awake if name in situation.standby and name != current]
        if spares and current not in awake:
            decision = self._take_refuge(situation, spares)
        else:
            decision = self._ask_learner(situation, current, spares)
        self._pending = decision
        self._probabilities = self._learner.probabilities()
        up = [name for name in situation.networks if name in situation.standby or name == current]
        if current in up and len(up) > 1:
            self._probabilities = self._lookout.share_out(self._probabilities, up, current)
        return decision

    def observe(self, rate_mbps: float, scouted_mbps: float | None = None) -> str | None:
        if scouted_mbps is not None:
            check_rate(scouted_mbps)
        self._learner.observe(rate_mbps)
        decision, self._pending = self._pending, None
        if decision is None or decision.network is None:
            return None
        self._current, scout = decision.network, decision.scout
        if not self._is_trying_cold:
            self._home = None
        self._is_trying_cold = False
        own = self._lookout.used(self._current, rate_mbps)
        self._caution.learn(self._current, own.latest_level)
        if scout is None:
            return None
        if scouted_mbps is not None:
            self._learner.overhear(scout, scouted_mbps)
        is_better = self._lookout.looked(scout, scouted_mbps, self._current)
        if is_better and self._caution.dares(scout, self._lookout.estimates[scout], own):
            self._current = scout
            return scout
        return None

    def probabilities(self) -> Mapping[str, float]:
        return self._probabilities

    def _take_refuge(self, situation: Situation, spares: Sequence[str]) -> Decision:
        """The network in use is gone or blocked: go to the best standby one."""
        refuge, reason = self._lookout.best(spares), Reason.GREEDY
        if refuge is None:
            chosen = self._pending.network if self._pending else None
            refuge, reason = chosen if chosen in spares else pick(self._rng, spares), Reason.EXPLORE
        others = frozenset(situation.networks) - {refuge}
        decision = self._learner.decide(Situation(situation.networks, refuge, blocked=others))
        return decision._replace(reason=reason)

    def _ask_learner(
        self, situation: Situation, current: str | None, spares: Sequence[str]
    ) -> Decision:
        asleep = situation.blocked.union(name for name in spares if name != self._home)
        decision = self._learner.decide(Situation(situation.networks, current, blocked=asleep))
        if current is None or decision.network != current:
            if decision.network not in situation.standby:
                self._is_trying_cold = True
                self._home = current if self._home is None else self._home
            return decision
        if decision.reason is Reason.ONLY_NETWORK and situation.standby - {current}:
            decision = decision._replace(reason=Reason.STAY)
        if spares:
            decision = decision._replace(scout=self._lookout.next_look(spares, current))
        return decision
