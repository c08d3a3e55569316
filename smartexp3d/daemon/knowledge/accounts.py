"""Who spent which bytes, what is left, and keeping that on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

from smartexp3d.config.schema import Config, Use
from smartexp3d.daemon.knowledge import periods
from smartexp3d.daemon.knowledge.candidate import Candidate
from smartexp3d.daemon.knowledge.clock import SteadyClock
from smartexp3d.daemon.knowledge.state import State
from smartexp3d.measure.budget import ProbeBudget, Purpose
from smartexp3d.measure.model import Counters

# Traffic is counted every second or sooner, and a move takes a moment: stop this far short.
_CAP_MARGIN_S = 2.5


@dataclass(slots=True)
class Charge:
    """What a probe cost. If it was cut off before it could say, it cost all that it reserved."""

    wire_bytes: int


class Accounts:
    def __init__(
        self,
        state: State,
        clock: SteadyClock,
        config: Callable[[], Config],
        save: Callable[[], None],
    ) -> None:
        self._state = state
        self._clock = clock
        self._config = config
        self._save = save
        self.unsaved_metered_bytes = 0
        state.unmetered.forfeit_lease()
        state.metered.forfeit_lease()
        if not clock.same_boot:
            for memory in state.networks.values():
                memory.usage.interface = ""
        self.roll_day()

    def roll_day(self) -> bool:
        state, now_s = self._state, self._clock.now_s()
        wall_time = self._clock.system.wall_time()
        speed = self._config().study.budget_clock_speed
        start = periods.day_start(wall_time)
        if speed == 1:
            is_new = state.day.roll(start, wall_time, now_s, periods.SHORTEST_DAY_S)
        else:  # an experiment's days are its own, and the first begins with it
            is_new = not state.day.label or (now_s - state.day.started_s) * speed >= periods.DAY_S
            if is_new:
                state.day = periods.Period(start.date().isoformat(), now_s)
        if is_new:
            state.unmetered.refill()
            state.metered.refill()
            state.metered_traffic_bytes = state.cold_trials_today = 0
            for memory in state.networks.values():
                memory.usage.probe_bytes_today = memory.usage.bytes_today = 0
        return is_new

    def roll_month(self, candidate: Candidate) -> None:
        usage, wall_time = candidate.memory.usage, self._clock.system.wall_time()
        usage.has_cap = candidate.terms.monthly_cap_bytes is not None
        if usage.billing_day != candidate.terms.billing_day:  # the count so far stands
            usage.billing_day, usage.month = candidate.terms.billing_day, periods.Period()
        start = periods.billing_start(wall_time, candidate.terms.billing_day)
        if usage.month.roll(start, wall_time, self._clock.now_s(), periods.SHORTEST_MONTH_S):
            usage.bytes_this_month = 0

    def limit_bytes(self, *, metered: bool) -> int | None:
        budget = self._config().budget
        return budget.metered_per_day_bytes if metered else budget.unmetered_per_day_bytes

    def budget(self, *, metered: bool) -> ProbeBudget:
        return self._state.metered if metered else self._state.unmetered

    def headroom_bytes(self, candidate: Candidate, purpose: Purpose) -> float:
        metered = candidate.terms.metered
        age_s = self._clock.now_s() - self._state.day.started_s
        day_fraction = age_s * self._config().study.budget_clock_speed / periods.DAY_S
        today = self.budget(metered=metered).headroom_bytes(
            self.limit_bytes(metered=metered), purpose, day_fraction
        )
        return max(min(today, self._month_left_bytes(candidate)), 0)

    @contextmanager
    def charge(
        self, candidate: Candidate, purpose: Purpose, most_bytes: int
    ) -> Iterator[Charge | None]:
        """Reserve the most that a probe can cost. Gives None if the budget does not cover it."""
        if self.headroom_bytes(candidate, purpose) < most_bytes:
            yield None
            return
        metered = candidate.terms.metered
        budget, limit_bytes = self.budget(metered=metered), self.limit_bytes(metered=metered)
        charge = Charge(0)
        try:
            if budget.reserve(limit_bytes, purpose, most_bytes):
                self._save()
            # A save that failed has closed the metered budget.
            if limit_bytes is not None and budget.spent_bytes >= limit_bytes:
                yield None
            else:
                charge.wire_bytes = most_bytes if limit_bytes is not None else 0
                yield charge
        finally:
            budget.settle(purpose, most_bytes, charge.wire_bytes)
            candidate.memory.usage.probe_bytes_today += charge.wire_bytes
            candidate.unlogged_probe_bytes += charge.wire_bytes
            candidate.unbilled_bytes -= charge.wire_bytes

    def count_traffic(self, candidate: Candidate, counters: Counters, *, by_choice: bool) -> None:
        """Add what crossed a link. `by_choice`: it is metered, and a free one would have done."""
        usage, interface = candidate.memory.usage, candidate.link.interface
        total_bytes = counters.received_bytes + counters.sent_bytes
        new_bytes = max(total_bytes - usage.interface_bytes, 0) * (usage.interface == interface)
        usage.interface, usage.interface_bytes = interface, total_bytes
        usage.bytes_today += new_bytes
        usage.bytes_this_month += new_bytes
        candidate.unbilled_bytes += new_bytes
        if not candidate.probing:
            if by_choice:
                self._state.metered_traffic_bytes += max(candidate.unbilled_bytes, 0)
            candidate.unbilled_bytes = 0
        if candidate.terms.metered or candidate.terms.monthly_cap_bytes is not None:
            self.unsaved_metered_bytes += new_bytes
        if candidate.received_total_bytes is not None:
            received_bytes = counters.received_bytes - candidate.received_total_bytes
            candidate.unlogged_received_bytes += max(received_bytes, 0)
            candidate.unlogged_link_bytes += new_bytes
        candidate.received_total_bytes = counters.received_bytes

    def is_capped(self, candidate: Candidate) -> bool:
        cap_bytes = candidate.terms.monthly_cap_bytes
        return cap_bytes is not None and _is_used_up(
            candidate, candidate.memory.usage.bytes_this_month, cap_bytes
        )

    def allowance_is_spent(self, candidate: Candidate) -> bool:
        allowance_bytes = self._config().metered.traffic_per_day_bytes
        return (
            candidate.terms.metered
            and allowance_bytes is not None
            and _is_used_up(candidate, self._state.metered_traffic_bytes, allowance_bytes)
        )

    def use_of(self, candidate: Candidate) -> Use:
        """The config's word, unless a cap or the allowance has run out."""
        if self.is_capped(candidate):
            return Use.NEVER
        if candidate.terms.use is Use.ALLOW and self.allowance_is_spent(candidate):
            return Use.FALLBACK
        return candidate.terms.use

    def _month_left_bytes(self, candidate: Candidate) -> float:
        cap_bytes = candidate.terms.monthly_cap_bytes
        return inf if cap_bytes is None else cap_bytes - candidate.memory.usage.bytes_this_month


def _is_used_up(candidate: Candidate, used_bytes: int, limit_bytes: int) -> bool:
    # The fastest lately seen, so that the verdict does not waver with each sample.
    bytes_per_s = max(candidate.memory.recent_mbps, default=0.0) * 1e6 / 8
    return used_bytes + min(bytes_per_s * _CAP_MARGIN_S, limit_bytes / 10) >= limit_bytes
