"""Decisions in words."""

from smartexp3d.daemon.knowledge.candidate import Candidate
from smartexp3d.policy import Reason

_WORDS = {
    Reason.EXPLORE: "the policy has yet to try it",
    Reason.SWITCH_BACK: "the last network was worse, so the policy went back",
    Reason.GREEDY: "it has been the fastest on average",
    Reason.SAMPLE: "the policy drew it by its chance",
    Reason.SAMPLE_AFTER_TAILS: "the policy drew it by its chance",
    Reason.ONLY_NETWORK: "it is the only one to choose",
    Reason.FIXED: "the policy drew it once and for all",
}


def describe(reason: Reason) -> str:
    return _WORDS.get(reason, "it is the policy's choice")


def times_faster(candidate: Candidate, other: Candidate, other_name: str) -> str:
    own_mbps, other_mbps = candidate.memory.goodput_mbps or 0.0, other.memory.goodput_mbps or 0.0
    if own_mbps >= 1.05 * other_mbps > 0:
        bound = "at least " if candidate.memory.at_least else ""
        return f"{bound}{own_mbps / other_mbps:.1f}x faster than {other_name}"
    if other.terms.metered and not candidate.terms.metered:
        return f"{other_name} is metered and not clearly faster"
    return f"about as fast as {other_name}"
