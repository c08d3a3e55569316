"""Each rule, on cases worked out from its formula."""

from math import exp
from random import Random

import pytest

from smartexp3d.policy import Reason, Reset, create_policy
from tests.policy.driving import HEADS, TAILS, Script, networks_of, play, situation


def smart(*numbers, name="smart-exp3", scale_mbps=10):
    return create_policy(name, Script(*numbers), scale_mbps=scale_mbps)


def gamma(block):
    return block ** (-1 / 3)


def expected(block, **log_weights):
    total = sum(map(exp, log_weights.values()))
    floor = gamma(block) / len(log_weights)
    return pytest.approx(
        {name: (1 - gamma(block)) * exp(log) / total + floor for name, log in log_weights.items()}
    )


def next_probabilities(policy, networks):
    policy.decide(situation(networks))
    return policy.probabilities()


def test_explores_each_network_once_at_random():
    decisions = play(smart(0.9, 0.1), {"a": 1, "b": 2, "c": 3}, 3)
    assert networks_of(decisions) == "cab"
    assert [(each.reason, each.block) for each in decisions] == [
        (Reason.EXPLORE, block) for block in (1, 2, 3)
    ]


def test_exploring_weighs_a_gain_by_the_number_unexplored():
    policy = smart()
    play(policy, {"a": 2, "b": 4, "c": 5}, 3)
    assert next_probabilities(policy, "abc") == expected(
        4, a=gamma(2) * 0.2 * 3 / 3, b=gamma(3) * 0.4 * 2 / 3, c=gamma(4) * 0.5 / 3
    )


def test_heads_is_greedy_with_chance_one_half_and_a_running_block_uses_the_next_gamma():
    policy = smart(0, HEADS)
    third = play(policy, {"a": 2, "b": 5}, 3)[-1]
    assert third[:2] == ("b", Reason.GREEDY)
    assert next_probabilities(policy, "ab") == expected(
        4, a=gamma(2) * 0.2, b=gamma(3) * 0.5 / 2 + gamma(4) * 0.5 / 0.5 / 2
    )


def test_tails_samples_with_half_the_probability():
    policy = smart(0, TAILS, 0.99)
    third = play(policy, {"a": 2, "b": 5}, 3)[-1]
    chance = policy.probabilities()["b"] / 2
    assert third[:2] == ("b", Reason.SAMPLE_AFTER_TAILS)
    assert next_probabilities(policy, "ab") == expected(
        4, a=gamma(2) * 0.2, b=gamma(3) * 0.5 / 2 + gamma(4) * 0.5 / chance / 2
    )


def test_a_greedy_tie_stays_on_the_current_network_despite_float_error():
    assert networks_of(play(smart(), {"a": 0.1 + 0.2, "b": 0.3}, 20)) == "a" + "b" * 19


def test_a_greedy_tie_elsewhere_is_drawn_and_shares_its_chance():
    policy = smart(0, 0, HEADS, 0.9)
    rates = {"a": 5, "b": 5, "c": 0}
    play(policy, rates, 2)
    play(policy, rates, blocked="b")  # c, with no way back to b
    assert play(policy, rates)[0][:2] == ("b", Reason.GREEDY)
    assert next_probabilities(policy, "abc") == expected(
        5, a=gamma(2) * 0.5, b=gamma(3) * 0.5 * 2 / 3 + gamma(5) * 0.5 * 4 / 3, c=0
    )


def test_blocks_grow_by_a_tenth():
    decisions = play(smart(), {"a": 2, "b": 5}, 60)
    lengths = {each.block: each.block_length for each in decisions if each.network == "b"}
    assert list(lengths.values())[:17] == [1, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5, 5]


def test_the_coin_is_put_away_once_the_top_block_outgrows_y():
    policy = smart(name="smart-exp3-no-reset")
    rates = {"a": 10, "b": 1, "c": 1}
    y, last_length = None, 1
    for _ in range(100):
        decision = play(policy, rates)[0]
        chances = policy.probabilities().values()
        if y is None and max(chances) - min(chances) > 1 / 2:
            y = max(2, last_length)
        if decision.reason in (Reason.GREEDY, Reason.SAMPLE):
            assert (decision.reason is Reason.SAMPLE) == (y is not None and last_length > y)
        if decision.network == "a":
            last_length = decision.block_length
    assert last_length > y + 1


def test_two_networks_always_have_the_coin():
    decisions = play(create_policy("smart-exp3", Random(1)), {"a": 10, "b": 1}, 400)
    assert Reason.SAMPLE not in {decision.reason for decision in decisions}


def test_the_last_exploring_block_can_switch_back_but_no_earlier_one():
    decisions = play(smart(), {"a": 9, "b": 5, "c": 1}, 4)
    assert networks_of(decisions) == "abcb"
    assert decisions[3].reason is Reason.SWITCH_BACK


def test_a_switch_back_cuts_the_block_short_has_chance_one_and_is_never_undone():
    policy = smart(0, TAILS, 0.0)
    trial = play(policy, {"a": 0, "b": 5}, 3)[-1]
    assert (trial.network, trial.block_length) == ("a", 2)
    assert play(policy, {"a": 9, "b": 4})[0][:2] == ("b", Reason.SWITCH_BACK)
    assert next_probabilities(policy, "ab") == expected(
        5, a=0, b=gamma(3) * 0.5 / 2 + gamma(5) * 0.4 / 2
    )

    policy = smart()
    play(policy, {"a": 9, "b": 5}, 2)
    assert play(policy, {"a": 1, "b": 5}, 2)[1][:2] == ("a", Reason.CONTINUE)


def test_switching_back_looks_at_eight_slots_only():
    for ninth_last, eighth_last, goes_back in ((99, 5, False), (5, 99, True)):
        policy = smart()
        for rate in (5, ninth_last, eighth_last, *[5] * 7):
            play(policy, {"a": rate, "b": 0}, blocked="b")
        after = play(policy, {"a": 5, "b": 6}, 2)[1]
        assert (after.reason is Reason.SWITCH_BACK) == goes_back


def test_the_periodic_reset_comes_with_the_first_block_of_forty_slots():
    policy = smart()
    decisions = play(policy, {"a": 10, "b": 1}, 450)
    at = next(at for at, decision in enumerate(decisions) if decision.reset)
    before, reset, after = decisions[at - 1 : at + 2]
    # 1.1 ** 38 is 37.4 and 1.1 ** 39 is 41.1.
    assert (decisions[at - 2].block_length, before.block_length) == (38, 42)
    assert (reset.reset, reset.block) == (Reset.PERIODIC, before.block + 1)
    assert [(each.reason, each.block_length) for each in (reset, after)] == [
        (Reason.EXPLORE, 1)
    ] * 2
    assert policy.probabilities()["a"] > 0.75


def test_long_blocks_alone_cause_no_reset():
    decisions = play(smart(), {"a": 0.002, "b": 0.001}, 600)
    assert decisions[-1].block_length > 40
    assert not any(decision.reset for decision in decisions)


@pytest.mark.parametrize(("name", "resets"), [("smart-exp3", True), ("smart-exp3-no-reset", False)])
def test_a_drop_resets_once_the_latest_twelve_are_15_percent_down(name, resets):
    policy = smart(name=name)
    play(policy, {"a": 10, "b": 1}, 30)
    # Each slot at 4 takes 5% off the mean of twelve.
    decisions = play(policy, {"a": 4, "b": 1}, 4)
    assert [each.reset for each in decisions] == [None] * 3 + [Reset.DROP if resets else None]


def test_a_new_network_gets_the_highest_weight_and_causes_a_reset():
    policy = smart()
    play(policy, {"a": 9, "b": 1}, 30)
    decision = policy.decide(situation("abc"))
    chances = policy.probabilities()
    assert (decision.reset, decision.reason) == (Reset.NEW_NETWORK, Reason.EXPLORE)
    assert chances["c"] == chances["a"] > chances["b"]


def test_networks_that_are_all_new_start_level():
    policy = smart()
    play(policy, {"a": 9, "b": 1}, 30)
    assert next_probabilities(policy, "cd") == pytest.approx({"c": 0.5, "d": 0.5})


@pytest.mark.parametrize(
    ("left", "reset"), [("bc", Reset.LOST_NETWORK), ("ab", None), ("cba", None)]
)
def test_only_losing_a_likely_network_resets(left, reset):
    policy = smart()
    play(policy, {"a": 10, "b": 1, "c": 1}, 150)
    assert policy.probabilities()["a"] >= 0.75
    assert policy.decide(situation(left)).reset is reset


@pytest.mark.parametrize(
    "change",
    [situation("ab"), situation("abc", blocked="c"), situation("abc", current="a")],
    ids=["gone", "blocked", "traffic was moved"],
)
def test_a_block_ends_without_a_reset_when_it_loses_its_network(change):
    policy = smart()
    running = play(policy, {"a": 1, "b": 2, "c": 3}, 4)[-1]
    assert (running.network, running.block_length) == ("c", 2)
    decision = policy.decide(change)
    assert (decision.reason, decision.block, decision.reset) == (Reason.GREEDY, 5, None)


def test_no_network_and_one_network():
    policy = smart()
    assert policy.decide(situation(""))[:2] == (None, Reason.NO_NETWORK)
    policy.observe(5)
    decisions = play(policy, {"a": 9}, 20) + play(policy, {"a": 0}, 20)
    assert {(each.reason, each.reset) for each in decisions} == {(Reason.ONLY_NETWORK, None)}
    assert policy.probabilities() == {"a": 1}


def test_an_unknown_scale_is_the_peak_so_far():
    policy = smart(scale_mbps=None)
    play(policy, {"a": 800, "b": 200}, 2)
    peak = 800 * 0.5 ** (1 / 120)
    assert next_probabilities(policy, "ab") == expected(3, a=gamma(2), b=gamma(3) * 200 / peak / 2)


def test_an_outlier_ages_out_of_the_scale():
    policy = smart(scale_mbps=None)
    play(policy, {"a": 1e4})
    play(policy, {"a": 10}, 1200)
    play(policy, {"a": 10, "b": 1}, 100)
    assert policy.probabilities()["a"] > 0.8


def test_a_gain_is_at_most_one():
    policy = smart()
    play(policy, {"a": 500, "b": 0})
    assert next_probabilities(policy, "ab") == expected(2, a=gamma(2), b=0)


def test_a_blocked_unexplored_network_stalls_nothing_and_is_explored_when_it_wakes():
    policy = smart()
    rates = {"a": 9, "b": 5, "c": 1}
    reasons = [decision.reason for decision in play(policy, rates, 6, blocked="c")]
    assert reasons[2:5] == [Reason.SWITCH_BACK, Reason.CONTINUE, Reason.GREEDY]
    decision = policy.decide(situation("abc"))
    assert (decision.network, decision.reason, decision.reset) == ("c", Reason.EXPLORE, None)


def test_a_blocked_network_keeps_its_share_of_the_weight():
    policy = smart()
    play(policy, {"a": 9, "b": 5, "c": 1}, 200, blocked="c")
    assert policy.probabilities()["c"] == pytest.approx(1 / 3)
    assert policy.probabilities()["a"] > 0.5


def test_interrupted_blocks_do_not_grow():
    policy = smart()
    rates = {"a": 9, "b": 5}
    for _ in range(200):
        decision = play(policy, rates)[0]
        play(policy, rates, blocked="a")
    assert (decision.network, decision.block_length) == ("a", 2)


def test_exp3_draws_in_every_slot():
    policy = smart(0.9, name="exp3")
    first = play(policy, {"a": 1, "b": 5})[0]
    assert first[:2] == ("b", Reason.SAMPLE)
    assert next_probabilities(policy, "ab") == expected(2, a=0, b=gamma(2) * 0.5 / 0.5 / 2)
    assert [each.block for each in play(policy, {"a": 1, "b": 5}, 5)] == [2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("name", "extra"),
    [("block-exp3", set()), ("hybrid-block-exp3", {Reason.GREEDY, Reason.SAMPLE_AFTER_TAILS})],
)
def test_the_simpler_block_policies_use_only_their_rules(name, extra):
    decisions = play(create_policy(name, Random(2), scale_mbps=100), {"a": 4, "b": 7, "c": 22}, 900)
    assert {each.reason for each in decisions} == {Reason.SAMPLE, Reason.CONTINUE} | extra
    assert not any(each.reset for each in decisions)


def test_the_hybrid_has_no_coin_until_every_network_was_drawn():
    decisions = play(smart(name="hybrid-block-exp3"), {"a": 0.1, "b": 7}, 20)
    assert {each.reason for each in decisions} == {Reason.SAMPLE, Reason.CONTINUE}
