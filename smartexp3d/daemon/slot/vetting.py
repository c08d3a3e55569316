"""Measuring the delay and loss that the guards go by, before a move for speed."""

from dataclasses import replace

from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate
from smartexp3d.daemon.prober import Prober
from smartexp3d.measure.budget import Purpose
from smartexp3d.measure.model import Answer, Check

_ROUND_HANDSHAKES = 20
# On one round alone, a link that loses 30% would pass a limit of 10% once in 28 times.
_MOST_ROUNDS = 3
_GOOD_VETTING_HOLDS_SLOTS = 40


async def vet(context: Context, prober: Prober, target: Candidate) -> None:
    if not target.is_up or context.slots_since(target.vetted_s) < _GOOD_VETTING_HOLDS_SLOTS:
        return
    quality = await _measure(context, prober, target)
    if quality is None and target.quality and target.quality.host is Answer.YES:
        quality = target.quality  # failing to answer does not clear a bad record
    target.quality = quality
    if quality is None:
        return
    if _is_distant(context, quality) or _is_lossy(context, quality):
        target.revet.fail(context.now_s(), context.config.slot_seconds)
    else:
        target.vetted_s = context.now_s()


async def _measure(context: Context, prober: Prober, target: Candidate) -> Check | None:
    """None if nothing can be learnt now."""
    rounds: list[Check] = []
    while len(rounds) < _MOST_ROUNDS and target.is_up:
        check = await prober.time_handshakes(target, Purpose.EMERGENCY_CHECK, _ROUND_HANDSHAKES)
        if check is None or check.host is Answer.UNKNOWN:
            break
        if check.host is Answer.NO:
            # A host that was silent before may just be blocked there.
            return check if rounds or target.host_answers else None
        rounds.append(check)
        if not rounds[0].loss or _is_distant(context, rounds[0]):
            break
    if not rounds:
        return None
    # Rounded, so that a loss just at the limit stays there.
    return replace(rounds[0], loss=round(sum(each.loss for each in rounds) / len(rounds), 6))


def _is_distant(context: Context, quality: Check) -> bool:
    return (quality.rtt_ms or 0.0) > context.config.switching.max_rtt_ms


def _is_lossy(context: Context, quality: Check) -> bool:
    return quality.loss * 100 > context.config.switching.max_loss_percent
