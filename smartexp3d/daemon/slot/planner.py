"""Which networks are worth bytes in this slot: only those where an answer could matter."""

from collections.abc import Iterator
from math import isinf

from smartexp3d.config.schema import ColdSwitches
from smartexp3d.daemon import guards
from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate, Health
from smartexp3d.daemon.prober import Prober
from smartexp3d.daemon.slot.demand import Demand
from smartexp3d.measure.budget import Purpose

# In slots; the comments are for 15 s.
_FRESH_SLOTS = 40  # 10 minutes: a restart or a blink needs no new look
_CUT_SHORT_SLOTS = 4
_ROUTINE_SLOTS = 1440  # 6 hours
_ROUTINE_UNLIMITED_SLOTS = 40
_SPREAD_HEADROOM_OVER_SLOTS = 160  # 40 minutes
_LONGEST_CONTEST_GAP_SLOTS = 14
_LONG_SHOT_SLOWDOWN = 3


class Planner:
    def __init__(self, context: Context, prober: Prober) -> None:
        self._context = context
        self._prober = prober

    def surveys(self, in_use: Candidate) -> Iterator[tuple[Candidate, Purpose]]:
        """Links that have just appeared, or that nobody has looked at for hours."""
        rivals = [
            c for c in guards.contenders(self._context) if c.is_up and c.health is Health.ALIVE
        ]
        own = [in_use] if rivals and (not in_use.load.sustained or in_use.lan_heavy) else []
        for candidate in rivals + own:
            purpose = self.reason_to_look(candidate)
            if purpose is not None and not self._prober.obstacle(candidate, purpose):
                yield candidate, purpose

    def contests(self, in_use: Candidate, demand: Demand) -> list[Candidate]:
        """Standby links whose turn has come while the user wants more than they get."""
        if not demand.wants_more:
            return []
        context = self._context
        rivals = [c for c in guards.contenders(self._context) if self.can_look(c)]
        if demand.got_worse and rivals:
            return [max(rivals, key=context.known_worth)]
        return [
            rival
            for rival in rivals
            if context.slots_since(rival.probed_s) + 0.5
            >= self._gap_slots(rival, in_use, len(rivals))
        ]

    def can_look(self, candidate: Candidate) -> bool:
        return (
            candidate.is_up
            and candidate.health is Health.ALIVE
            and self._prober.obstacle(candidate, Purpose.CONTEST) is None
        )

    def cold_tries(self) -> list[Candidate]:
        """Cold networks that are due for a look, which the guards allow and the budget covers."""
        context = self._context
        if not context.steers:
            return []
        return [
            candidate
            for candidate in guards.contenders(self._context)
            if not candidate.is_up
            and (purpose := self.reason_to_look(candidate)) is not None
            and guards.against_move(context, candidate) is None
            and self._prober.obstacle(candidate, purpose) is None
        ]

    def reason_to_look(self, candidate: Candidate) -> Purpose | None:
        context, memory = self._context, candidate.memory
        if not candidate.is_up and guards.is_doubtful(candidate):
            return None if guards.against_retrying(context, candidate) else Purpose.ARRIVAL
        age_slots = context.slots_since(memory.measured_s)
        may_differ = age_slots > _FRESH_SLOTS or candidate.died_s > memory.measured_s
        if memory.goodput_mbps is None or (candidate.is_up and candidate.arrived and may_differ):
            return Purpose.ARRIVAL
        if self._was_cut_short(candidate) and age_slots > _CUT_SHORT_SLOTS:
            return Purpose.ROUTINE_LOOK
        is_cheap = isinf(context.accounts.headroom_bytes(candidate, Purpose.ROUTINE_LOOK)) and (
            candidate.is_up or context.config.switching.cold is ColdSwitches.ALWAYS
        )
        every_slots = _ROUTINE_UNLIMITED_SLOTS if is_cheap else _ROUTINE_SLOTS
        return Purpose.ROUTINE_LOOK if age_slots > every_slots * context.slowdown else None

    def _was_cut_short(self, candidate: Candidate) -> bool:
        """Whether a free link loses only because its probe stopped at a lower bound."""
        context, in_use = self._context, self._context.roster.in_use
        return (
            candidate.is_up
            and candidate.memory.at_least
            and not candidate.terms.metered
            and in_use is not None
            and context.known_worth(candidate) < context.known_worth(in_use)
        )

    def _gap_slots(self, rival: Candidate, in_use: Candidate, rival_count: int) -> float:
        """Looks thin out as the budget's headroom shrinks, so that it lasts."""
        context = self._context
        headroom_bytes = context.accounts.headroom_bytes(rival, Purpose.CONTEST)
        cost_bytes = self._prober.expected_cost_bytes(rival) * rival_count
        gap_slots = _SPREAD_HEADROOM_OVER_SLOTS * cost_bytes / headroom_bytes
        if context.known_worth(rival) < context.known_worth(in_use) / 2:
            gap_slots *= _LONG_SHOT_SLOWDOWN
        return min(max(gap_slots, 1), _LONGEST_CONTEST_GAP_SLOTS) * context.slowdown
