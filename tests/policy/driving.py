"""Ways to drive a policy in tests."""

from random import Random

from smartexp3d.policy import Situation

HEADS, TAILS = 0.0, 0.9


class Script(Random):
    """Gives the listed numbers, and zeros after them: heads, and the first of any choice."""

    def __new__(cls, *numbers):
        return super().__new__(cls)

    def __init__(self, *numbers):
        super().__init__()
        self.numbers = list(numbers)

    def random(self):
        return self.numbers.pop(0) if self.numbers else 0.0


def situation(networks, current=None, standby="", blocked=""):
    """Each network is one letter."""
    return Situation(tuple(networks), current, frozenset(standby), frozenset(blocked))


def play(policy, rates, slots=1, **seen):
    """Play slots on networks with these rates, and return the decisions."""
    decisions = []
    for _ in range(slots):
        decision = policy.decide(situation(rates, **seen))
        policy.observe(rates[decision.network], rates.get(decision.scout))
        decisions.append(decision)
    return decisions


def networks_of(decisions):
    return "".join(decision.network for decision in decisions)
