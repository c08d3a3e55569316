from collections import Counter
from itertools import product
from random import Random

from smartexp3d.lab.simulation.equilibrium import gains_at_equilibrium, settle


def test_the_papers_example():
    assert gains_at_equilibrium({"a": 2, "b": 4}, ["ab"] * 3, "aab") == [100, 100, 0]


def test_setting_1_has_its_equilibrium():
    settled = settle({"a": 4, "b": 7, "c": 22}, ["abc"] * 20, "a" * 20)
    assert Counter(settled) == {"a": 2, "b": 4, "c": 14}


def test_devices_stay_within_reach():
    assert settle({"a": 1, "b": 9}, ["a", "a", "ab"], "aaa") == list("aab")


def test_no_equilibrium_is_fewer_moves_away():
    rng = Random(0)
    for _ in range(40):
        capacities = {name: rng.choice([1, 2, 3, 4, 6]) for name in "abc"}
        start = rng.choices("abc", k=5)
        moves = {
            state: sum(a != b for a, b in zip(start, state, strict=True))
            for state in product("abc", repeat=5)
            if all(
                capacities[own] / state.count(own) >= capacities[other] / (state.count(other) + 1)
                for own, other in product(state, "abc")
            )
        }
        assert moves[tuple(settle(capacities, ["abc"] * 5, start))] == min(moves.values())
