"""How much of a link's traffic never leaves its LAN."""

import asyncio

from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate

_GLANCE_S = 0.25


async def lan_share(context: Context, candidate: Candidate, *, just_now: bool = False) -> float:
    """Since the last call for this link, or over the next moment."""
    if just_now or candidate.flows_read_at_bytes is None:
        await _read(context, candidate)
        await asyncio.sleep(_GLANCE_S)
    return await _read(context, candidate)


async def _read(context: Context, candidate: Candidate) -> float:
    flows = await context.meter.flows(candidate.link)
    context.read_counters()
    earlier_bytes, total_bytes = (
        candidate.flows_read_at_bytes,
        candidate.memory.usage.interface_bytes,
    )
    candidate.flows_read_at_bytes = total_bytes
    if earlier_bytes is None:
        return 0.0
    return (flows.lan_received_bytes + flows.lan_sent_bytes) / max(total_bytes - earlier_bytes, 1)
