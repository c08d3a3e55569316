"""Reasons to hold a move back. Each function gives the reason in words, or None to allow it."""

from smartexp3d.config.schema import ColdSwitches, Use
from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate, Health
from smartexp3d.networks.model import State

IDLE_SLOTS = 4  # quiet for this long counts as idle
RETRY_SLOTS = 40
OFFLINE_RETRY_SLOTS = 8
CLEARLY_BETTER = 1.25  # than two probes' errors put together
WORTH_A_DISRUPTION = 2.0  # times as fast


def contenders(context: Context) -> list[Candidate]:
    """The networks that could take over for speed."""
    return [c for c in context.alternatives() if against_use(context, c) is None]


def against_use(context: Context, candidate: Candidate) -> str | None:
    """Why this network is out of the contest for speed, whatever it would measure."""
    return (
        _against_spending(context, candidate)
        or _against_trust(context, candidate)
        or against_quality(context, candidate, context.roster.in_use)
    )


def against_move(context: Context, target: Candidate, *, much_faster: bool = False) -> str | None:
    """Why traffic may not go there now for speed. `much_faster`: than a link that is full."""
    if context.dormant or context.pinned is not None:
        return "the choice of network is the owner's for now"
    if context.behind_vpn:
        return "a VPN is up, so only a dead link is left"
    if objection := against_use(context, target):
        return objection
    if not target.is_up:
        return against_joining(context, target) or _against_cold_try(context, target, much_faster)
    if context.roster.snapshot.keeps_connections or context.studying:
        return None
    return _against_disruption(context, much_faster)


def against_joining(context: Context, target: Candidate, *, offline: bool = False) -> str | None:
    """What forbids bringing a cold network up, even to escape a dead link."""
    cold = context.config.switching.cold
    occupant = context.roster.occupant(target)
    if cold is ColdSwitches.NEVER:
        return "switching.cold is never"
    if not target.present or any(
        other.network.state is State.CONNECTING and other.network.device == target.network.device
        for other in context.roster.present
    ):
        return "its device is busy connecting"
    # Even offline the radio must mostly stay put: its LAN may be all that the user has.
    is_needed = offline and context.user_is_failing
    if target.rejoin.active(context.now_s()) and not (
        is_needed and context.slots_since(target.rejoin.failed_s) >= OFFLINE_RETRY_SLOTS
    ):
        return target.switch_error or "it could not be measured when last tried"
    if occupant is None:
        return None
    if occupant.network.irreplaceable or occupant.terms.skip is not None:
        return "it would displace a network that we could not bring back"
    is_downgrade = occupant.network.secured and not target.network.secured
    if cold is ColdSwitches.AUTO and is_downgrade and not target.memory.fled:
        return "it is open, and would displace a secured network"
    return None


def against_cold_tries(context: Context) -> str | None:
    """What forbids any cold switch for speed today, however idle the machine is."""
    switching = context.config.switching
    if switching.cold is ColdSwitches.ALWAYS:
        return None
    if not (context.local_user or switching.headless):
        return "no local user is logged in, so this machine keeps its address"
    return _against_one_more_try(context)


def is_doubtful(cold: Candidate) -> bool:
    """Whether it did not work when we were last on it."""
    return cold.is_broken or cold.memory.fled


def against_retrying(context: Context, cold: Candidate) -> str | None:
    """What forbids giving up a working link to see whether a doubtful network is back."""
    if not is_doubtful(cold):
        return None
    # The day's few tries must last through a long outage.
    wait_slots = RETRY_SLOTS * 4 ** min(context.state.cold_trials_today, 3)
    if context.slots_since(cold.died_s) <= wait_slots:
        return "it did not work a short while ago"
    return _against_one_more_try(context)


def against_interrupting(context: Context) -> str | None:
    if context.holds:
        return "`smartexp3ctl hold` is in force"
    if in_call(context) and context.config.switching.cold is not ColdSwitches.ALWAYS:
        return "a call seems to be going on"
    return None


def in_call(context: Context) -> bool:
    return any(candidate.load.call for candidate in context.roster.up)


def is_idle(context: Context) -> bool:
    return context.slots_since(max(context.busy_s, context.inbound_s)) >= IDLE_SLOTS


def _against_cold_try(context: Context, target: Candidate, much_faster: bool) -> str | None:
    if context.config.switching.cold is ColdSwitches.ALWAYS:
        return against_interrupting(context)
    # Even a headless machine goes back to see whether the network it fled has recovered.
    objection = (
        _against_one_more_try(context) if target.memory.fled else against_cold_tries(context)
    )
    return objection or _against_disruption(context, much_faster)


def _against_one_more_try(context: Context) -> str | None:
    if context.state.cold_trials_today >= context.config.switching.cold_trials_per_day:
        return "today's tries of cold networks are used up"
    return None


def _against_disruption(context: Context, much_faster: bool) -> str | None:
    if objection := against_interrupting(context):
        return objection
    if much_faster or is_idle(context):
        return None
    return "the machine is busy, and a switch would break its connections"


def _against_spending(context: Context, candidate: Candidate) -> str | None:
    if candidate.terms.skip is not None:
        return candidate.terms.skip.reason
    if candidate.terms.use is Use.NEVER:
        return "the config says never to use it"
    if context.accounts.is_capped(candidate):
        return "its monthly cap is reached"
    if candidate.terms.use is Use.FALLBACK:
        return "the config makes it a fallback only"
    if context.accounts.allowance_is_spent(candidate):
        return "a fallback only: today's metered allowance is spent"
    return None


def _against_trust(context: Context, candidate: Candidate) -> str | None:
    now_s = context.now_s()
    if not candidate.present:
        return "it has gone"
    if candidate.is_flapping(now_s):
        return "it keeps dropping"
    if not candidate.is_up:
        return None
    if candidate.rejoin.active(now_s) and candidate.switch_error:
        return candidate.switch_error
    if context.studying:  # the paper's policy finds out for itself
        return None
    if candidate.health is Health.DEAD:
        return "no internet behind it"
    if candidate.health is Health.PORTAL:
        return "sign-in needed"
    if candidate.probation.active(now_s):
        return "it has only just recovered"
    return None


def against_quality(context: Context, candidate: Candidate, other: Candidate | None) -> str | None:
    """Why it would be no good for calls, in place of the other network."""
    quality, limits = candidate.quality, context.config.switching
    if quality is None or candidate is other or not candidate.revet.active(context.now_s()):
        return None
    # Over the limit is still no loss if the other is worse yet.
    own_rtt_ms = (other and other.base_rtt_ms) or 0.0
    if quality.rtt_ms is not None and quality.rtt_ms > max(limits.max_rtt_ms, own_rtt_ms):
        return f"its delay of {quality.rtt_ms:.0f} ms would spoil a call"
    if quality.loss * 100 > limits.max_loss_percent:
        return f"its loss of {quality.loss:.0%} would spoil a call"
    return None
