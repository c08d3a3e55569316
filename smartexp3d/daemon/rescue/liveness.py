"""Deciding whether a link is alive. One silent server never condemns it."""

import asyncio
from collections.abc import Sequence
from math import inf

from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate, Health
from smartexp3d.daemon.lan import lan_share
from smartexp3d.daemon.prober import Prober
from smartexp3d.measure.budget import Purpose
from smartexp3d.measure.load import Traffic
from smartexp3d.measure.model import Answer, Check

_HEAD_START_S = 0.3  # a live link has answered by now, and the others need not be asked
_ALL_LAN_SHARE = 0.7  # its count leaves the headers out
_FLOWING_WINDOW_S = 0.75
_BLIND_SILENCE_S = 2.0
_BLIND_FAILURES_S = 20.0


class Liveness:
    def __init__(self, context: Context, prober: Prober) -> None:
        self._context = context
        self._prober = prober
        self._first_blind_s = self._last_blind_s = -inf

    def user_traffic(self, in_use: Candidate) -> Traffic:
        """Behind a VPN, only what comes out of the tunnel shows that the user is online."""
        return in_use.traffic if self._context.roster.snapshot.vpn is None else self._context.tunnel

    def carries_internet(self, in_use: Candidate) -> bool:
        return not in_use.lan_heavy and self.user_traffic(in_use).flowing(_FLOWING_WINDOW_S)

    async def flows_only_on_lan(self, candidate: Candidate) -> bool:
        """A transfer to a NAS goes on when the upstream dies, and must not pass for life."""
        return await lan_share(self._context, candidate, just_now=True) > _ALL_LAN_SHARE

    async def examine(self, in_use: Candidate, purpose: Purpose, *, sends_failed: bool) -> None:
        """Check the link in use and, if it is slow to answer, the standby links beside it."""
        context = self._context
        epoch = context.epoch
        async with asyncio.TaskGroup() as group:
            own = group.create_task(self._prober.ping(in_use, purpose))
            await asyncio.wait([own], timeout=_HEAD_START_S)
            others = {}
            if not own.done() or not _host_answered(own.result()):
                others = {
                    other: group.create_task(self._prober.ping(other, purpose))
                    for other in context.alternatives()
                    if other.is_up and not other.recheck.active(context.now_s())
                }
        context.refresh()
        context.read_counters()
        if context.epoch != epoch or not in_use.is_up:
            return
        checks = {other: task.result() for other, task in others.items() if other.is_up}
        for other, check in checks.items():
            self._conclude(other, check)
        check = own.result()
        if not _host_answered(check) and self.carries_internet(in_use):
            self._conclude(in_use, check, verdict=Health.ALIVE)
        elif check is None:
            is_dead = sends_failed and self._seems_dead_unchecked(in_use)
            self._conclude(in_use, check, verdict=Health.DEAD if is_dead else None)
        else:
            # A resolver can answer from behind a dead upstream, and a firewall can block one host.
            is_dead = (
                sends_failed
                and check.host is Answer.NO
                and any(map(_host_answered, checks.values()))
            )
            self._conclude(in_use, check, verdict=Health.DEAD if is_dead else None)

    async def check_all(self, candidates: Sequence[Candidate], purpose: Purpose) -> None:
        """Check links that carry none of the user's traffic."""
        epoch = self._context.epoch
        checks = await asyncio.gather(*(self._prober.ping(c, purpose) for c in candidates))
        for candidate, check in zip(candidates, checks, strict=True):
            if self._context.epoch == epoch and candidate.is_up:
                self._conclude(candidate, check)

    async def works(self, candidate: Candidate) -> bool:
        """Whether a network that has just come up leads anywhere."""
        await self.check_all([candidate], Purpose.EMERGENCY_CHECK)
        await self.rule_out_portal(candidate, Purpose.EMERGENCY_CHECK)
        return not candidate.is_broken

    async def rule_out_portal(self, candidate: Candidate, purpose: Purpose) -> None:
        if candidate.health is Health.ALIVE and candidate.host_answers:
            await self._prober.verify(candidate, purpose)

    def doubt_old_verdict(self, candidate: Candidate) -> None:
        """A dead link that we may not check must not stay condemned for ever."""
        if not candidate.condemned.active(self._context.now_s()):
            self._set(candidate, Health.UNKNOWN)

    def _seems_dead_unchecked(self, in_use: Candidate) -> bool:
        """With no budget for a check, the sign beside failed sends is silence.

        A transfer on the LAN hides that, and then the failures must go on for a while.
        """
        now_s = self._context.now_s()
        if now_s - self._last_blind_s > _BLIND_FAILURES_S:
            self._first_blind_s = now_s
        self._last_blind_s = now_s
        return self.user_traffic(in_use).silent_s >= _BLIND_SILENCE_S or (
            in_use.lan_heavy and now_s - self._first_blind_s >= _BLIND_FAILURES_S / 2
        )

    def _conclude(
        self, candidate: Candidate, check: Check | None, verdict: Health | None = None
    ) -> None:
        candidate.checked_s = self._context.now_s()
        if check is not None:
            candidate.host_answers = check.host is Answer.YES
            verdict = verdict or _verdict(check, candidate.health)
        # A portal answers handshakes too. Only the real server's reply clears it.
        if verdict is Health.ALIVE and candidate.health is Health.PORTAL:
            verdict = Health.PORTAL
        if verdict is not None:
            self._set(candidate, verdict)
        elif candidate.is_broken:
            self.doubt_old_verdict(candidate)

    def _set(self, candidate: Candidate, health: Health) -> None:
        candidate.set_health(health, self._context.now_s(), self._context.config.slot_seconds)


def _host_answered(check: Check | None) -> bool:
    return check is not None and check.host is Answer.YES


def _verdict(check: Check, before: Health) -> Health | None:
    if check.host is Answer.YES:
        return Health.ALIVE
    if check.host is Answer.NO and check.dns is Answer.NO:
        return Health.DEAD
    if check.dns is not Answer.YES:
        return None
    # DNS alone does not bring back a link that was condemned in spite of it.
    return None if before is Health.DEAD else Health.ALIVE
