"""The chores at the start of each slot: calendars, pins, standby checks, scans and saving."""

import asyncio
from math import inf

from smartexp3d.config.schema import ColdSwitches, Use
from smartexp3d.daemon import guards
from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Backoff, Candidate, Health
from smartexp3d.daemon.prober import Prober
from smartexp3d.daemon.rescue.liveness import Liveness
from smartexp3d.measure.budget import Purpose
from smartexp3d.networks.model import Kind, State, SwitchError
from smartexp3d.problems import ProblemError

_SAVE_EVERY_S = 3600.0
# In slots; the comments are for 15 s.
_HOST_FACTS_SLOTS = 4
_STANDBY_CHECK_SLOTS = 40  # 10 minutes
_VERIFY_SLOTS = 80
_SCAN_SLOTS = 120  # 30 minutes


class Upkeep:
    def __init__(self, context: Context, prober: Prober, liveness: Liveness) -> None:
        self._context = context
        self._prober = prober
        self._liveness = liveness
        self._host_facts_s = -inf
        self._scanned_s = -inf
        self._urgent_scan = Backoff(2, 20)
        self._scan: asyncio.Task[None] | None = None

    async def keep_books(self) -> None:
        context = self._context
        context.roster.tidy(context.now_s())
        is_new_day = context.accounts.roll_day()
        for candidate in context.roster.present:
            context.accounts.roll_month(candidate)
        if self._end_pin() or is_new_day or context.now_s() - context.saved_s >= _SAVE_EVERY_S:
            context.save()
        if context.slots_since(self._host_facts_s) >= _HOST_FACTS_SLOTS:
            self._host_facts_s = context.now_s()
            context.on_battery = await context.networks.on_battery()
            context.local_user = await context.networks.local_user_present()

    async def check_links(self) -> None:
        """Keep the health of standby links known, so that a failover need not guess."""
        context = self._context
        standby = [c for c in context.alternatives() if c.is_up]
        if context.behind_vpn:
            for candidate in standby:
                if candidate.is_broken:
                    self._liveness.doubt_old_verdict(candidate)
            return
        in_use = context.roster.in_use
        is_offline = in_use is not None and in_use.is_broken
        due = [c for c in standby if self._check_is_due(c, is_offline)]
        is_urgent = is_offline or any(c.checked_s == -inf for c in due)
        await self._liveness.check_all(
            due, Purpose.EMERGENCY_CHECK if is_urgent else Purpose.ROUTINE_CHECK
        )
        if in_use is not None and in_use.checked_s == -inf:
            async with context.acting:  # the watch is on it: its result comes first
                pass

    async def look_for_portals(self) -> None:
        context = self._context
        for candidate in context.roster.managed:
            if candidate.is_up and self._verify_is_due(candidate):
                is_signed_in = candidate.is_broken and candidate.load.busy
                is_urgent = is_signed_in or candidate.verified_s == -inf
                await self._prober.verify(
                    candidate, Purpose.EMERGENCY_CHECK if is_urgent else Purpose.ROUTINE_CHECK
                )

    async def cut_off_forbidden_flows(self) -> None:
        """Connections outlive a switch, and must not go on spending a cap or allowance."""
        context = self._context
        if not context.steers or context.pinned is not None:
            return
        for candidate in context.roster.managed:
            has_run_out = context.accounts.use_of(candidate) is not candidate.terms.use
            if has_run_out and candidate.is_up and not candidate.in_use and candidate.load.busy:
                await context.networks.reset_connections(candidate.id)

    def scan_if_due(self, *, offline: bool) -> None:
        """A scan costs goodput and spoils calls, so only when we could act on what it finds."""
        context = self._context
        now_s = context.now_s()
        cold = context.config.switching.cold
        radios = [c for c in context.roster.managed if c.network.kind is Kind.WIFI]
        if not radios or context.scanning or not context.steers or cold is ColdSwitches.NEVER:
            return
        if offline:
            if self._urgent_scan.active(now_s):
                return
            self._urgent_scan.fail(now_s, context.config.slot_seconds)
        elif (
            context.slots_since(self._scanned_s) < _SCAN_SLOTS * context.slowdown
            or (context.studying and len(radios) > 1)
            or guards.in_call(context)
            or context.holds
            or context.pinned is not None
            or context.behind_vpn
            or guards.against_cold_tries(context)
            or not (guards.is_idle(context) or cold is ColdSwitches.ALWAYS)
        ):
            return
        self._scanned_s, context.scanning = now_s, True
        self._scan = asyncio.create_task(self._run_scan())

    async def close(self) -> None:
        if self._scan is not None:
            self._scan.cancel()
            await asyncio.wait([self._scan])

    async def _run_scan(self) -> None:
        try:
            await self._context.networks.scan()
        except ProblemError as error:
            self._context.alerts.replace("scan", [error.problem])
        except SwitchError:
            pass  # the radio was busy, and the next scan will do
        finally:
            self._context.scanning = False

    def _end_pin(self) -> bool:
        context = self._context
        pin = context.state.pin
        if pin is None:
            return False
        has_expired = pin.until_s is not None and context.now_s() >= pin.until_s
        pinned = context.pinned
        has_left = pin.by_user and context.roster.snapshot.connected and not context.asleep
        has_left = has_left and (pinned is None or pinned.network.state is State.COLD)
        if has_expired or has_left:
            context.state.pin = None
        return context.state.pin is None

    def _check_is_due(self, candidate: Candidate, is_offline: bool) -> bool:
        context = self._context
        since_slots = context.slots_since(candidate.checked_s)
        if candidate.health is Health.DEAD:
            is_needed = is_offline and context.user_is_failing
            return (is_needed and since_slots >= 0.5) or not candidate.recheck.active(
                context.now_s()
            )
        if not candidate.host_answers:
            return since_slots >= 8 * context.slowdown
        # DNS may stay a while on the link that we left, to spare its IPv6 connections.
        if context.slots_since(candidate.used_s) < _STANDBY_CHECK_SLOTS:
            return since_slots >= 0.5 * context.slowdown
        return since_slots >= _STANDBY_CHECK_SLOTS * context.slowdown

    def _verify_is_due(self, candidate: Candidate) -> bool:
        context = self._context
        if context.accounts.use_of(candidate) is Use.NEVER or not candidate.host_answers:
            return False
        if candidate.health is Health.PORTAL:
            is_pinned = context.pinned is candidate  # somebody is signing in
            # One that nobody has signed in to for a long while can wait longer.
            every_slots = min(4 + context.slots_since(candidate.died_s) / 4, _VERIFY_SLOTS)
            return is_pinned or context.slots_since(candidate.verified_s) >= every_slots
        if candidate.health is not Health.ALIVE:
            return False
        if candidate.verified_s == -inf:
            return True
        if candidate.failed_download is not None:
            return not context.alternatives() and not candidate.redownload.active(context.now_s())
        # A portal's session runs out. A link that carries a download has no portal in the way.
        return (
            candidate.in_use
            and not (candidate.terms.metered or candidate.load.sustained)
            and bool(context.alternatives())
            and context.slots_since(candidate.verified_s) >= _VERIFY_SLOTS * context.slowdown
        )
