from random import Random

from smartexp3d.policy import create_policy
from tests.policy.driving import Script, networks_of, play


def test_greedy_tries_each_and_then_follows_the_mean():
    policy = create_policy("greedy", Script(0.9, 0.0))
    assert networks_of(play(policy, {"a": 4, "b": 10, "c": 1}, 4)) == "cabb"
    # b's mean goes 20/2, 21/3, 22/4, 23/5, 24/6 = 4 (a tie, and the first is drawn).
    assert networks_of(play(policy, {"a": 4, "b": 1, "c": 99}, 6)) == "bbbbaa"


def test_greedy_tries_a_newcomer_and_forgets_what_left():
    policy = create_policy("greedy", Script())
    play(policy, {"a": 9, "b": 1}, 3)
    assert networks_of(play(policy, {"a": 9, "c": 1}, 2)) == "ca"
    assert networks_of(play(policy, {"a": 9, "b": 20}, 2)) == "bb"


def test_fixed_random_keeps_a_random_network_whatever_it_gives():
    rates = {"a": 0, "b": 5, "c": 9}
    runs = {
        networks_of(play(create_policy("fixed-random", Random(n)), rates, 9)) for n in range(20)
    }
    assert runs == {"a" * 9, "b" * 9, "c" * 9}
