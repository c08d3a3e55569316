"""What holds under any sequence of rates and network changes."""

import pickle
from collections import Counter
from itertools import groupby, pairwise
from math import ceil, e, inf, log, nan
from random import Random
from statistics import fmean

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from smartexp3d.policy import POLICY_NAMES, Reason, Situation, create_policy
from tests.policy.driving import play, situation

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=25, phases=[Phase.generate]
)
letters = st.lists(st.sampled_from("abcde"), unique=True).map(tuple)
subsets = st.frozensets(st.sampled_from("abcde"))
rates = st.sampled_from([0, 1e-9, 0.1, 4, 4, 7, 22, 1e6])
seeds = st.integers(0, 2**32)
anything = st.builds(Situation, letters, st.none() | st.sampled_from("abcdez"), subsets, subsets)
plain = letters.map(Situation)


def histories(situations):
    """Stretches of slots: a situation, the five networks' rates, and a length."""
    stretch = st.tuples(situations, st.tuples(*[rates] * 5), st.integers(1, 40))
    return st.lists(stretch, min_size=1, max_size=8)


def drive(policy, history, asks=1):
    for seen, values, slots in history:
        rate_of = dict(zip("abcde", values, strict=True))
        for _ in range(slots):
            decision, *repeats = (policy.decide(seen) for _ in range(asks))
            assert all(again == decision._replace(reset=None) for again in repeats)
            chances = dict(policy.probabilities())
            move = policy.observe(rate_of.get(decision.network, 0), rate_of.get(decision.scout))
            assert policy.probabilities() == chances
            yield seen, decision, chances, move


@pytest.mark.parametrize("name", POLICY_NAMES)
@seeded
@given(seeds, histories(anything))
def test_decisions_are_valid_and_asking_twice_changes_nothing(name, seed, history):
    slots = list(drive(create_policy(name, Random(seed)), history))
    for seen, decision, chances, move in slots:
        assert decision.network in (seen.awake() or [None])
        assert set(chances) == set(seen.networks)
        assert not chances or (sum(chances.values()) == pytest.approx(1))
        assert all(chance >= 0 for chance in chances.values())
        assert move in (None, decision.scout)
        if decision.scout:
            assert decision.scout in seen.standby.intersection(seen.awake()) - {decision.network}
    assert list(drive(create_policy(name, Random(seed)), history, asks=2)) == slots


@seeded
@given(seeds, histories(anything))
def test_the_scout_looks_whenever_it_stays_and_may(seed, history):
    for seen, decision, _, _ in drive(create_policy("smart-exp3-scout", Random(seed)), history):
        spares = seen.standby.intersection(seen.awake()) - {seen.current}
        if seen.current and decision.network == seen.current:
            assert bool(decision.scout) == bool(spares)


@seeded
@given(seeds, histories(anything))
def test_with_none_in_standby_the_scout_is_smart_exp3(seed, history):
    history = [
        (seen._replace(standby=seen.standby & {seen.current}), *rest) for seen, *rest in history
    ]
    scout, smart = (create_policy(name, Random(seed)) for name in POLICY_NAMES[:2])
    assert list(drive(scout, history)) == list(drive(smart, history))


@seeded
@given(seeds, histories(plain))
def test_blocks_grow_by_the_formula_and_only_a_rule_cuts_them_short(seed, history):
    slots = list(drive(create_policy("smart-exp3", Random(seed)), history))
    starts = [at for at, slot in enumerate(slots) if slot[1].reason is not Reason.CONTINUE]
    played = Counter()
    for start, end in pairwise(starts):
        (seen, block, _, _), (seen_next, following, _, _) = slots[start], slots[end]
        played = Counter() if block.reset else played
        if block.reason not in (Reason.NO_NETWORK, Reason.ONLY_NETWORK):
            assert block.block_length == ceil(1.1 ** played[block.network])
            assert following.block == block.block + 1 or following.network is None
            assert end - start <= block.block_length
            played[block.network] += 1
        for during, *_ in slots[start : end + 1]:
            played = Counter({name: played[name] for name in during.networks})
        assert not block.reason is following.reason is Reason.SWITCH_BACK
        assert (
            block.reason is Reason.ONLY_NETWORK
            or end - start == block.block_length
            or following.reset
            or (end - start == 1 and following.reason is Reason.SWITCH_BACK)
            or (end - start == 1 and set(seen.networks) - set(seen_next.networks))
            or block.network not in seen_next.networks
        )


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_names_do_not_matter_and_memory_stays_bounded(name):
    def live(prefix, slots):
        world, policy, choices = Random(1), create_policy(name, Random(2)), []
        for slot in range(slots):
            networks = tuple(f"{prefix}{(slot // 10 + n) * 7919 % 10007:05}" for n in range(4))
            decision = policy.decide(Situation(networks, standby=frozenset(networks[:3])))
            policy.observe(world.random() * 20, world.random() * 20 if decision.scout else None)
            choices.append(networks.index(decision.network))
        return choices, len(pickle.dumps(policy))

    (early, early_bytes), (late, late_bytes) = live("x", 200), live("y", 2000)
    assert late[:200] == early
    assert late_bytes < early_bytes + 600


@pytest.mark.parametrize("name", POLICY_NAMES)
@pytest.mark.parametrize("rate", [-1, nan, inf])
def test_an_impossible_rate_is_refused(name, rate):
    policy = create_policy(name, Random(0))
    policy.decide(situation("ab"))
    with pytest.raises(ValueError, match="zero or more"):
        policy.observe(rate)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="smart-exp3-scout"):
        create_policy("smart", Random(0))


def test_weights_survive_gains_that_would_overflow_them():
    policy = create_policy("exp3", Random(0), scale_mbps=1)
    play(policy, {"a": 1, "b": 0}, 40_000)  # a's weight reaches about e ** 877
    assert policy.probabilities()["a"] == pytest.approx(1 - 40_000 ** (-1 / 3) / 2)
    assert play(policy, {"a": 1, "b": 1, "c": 1}, 50, blocked="a")[-1].network in "bc"


def adversary(kind, rng):
    """Gains of three networks in slot t."""
    return {
        "steady": lambda t: (0.2, 0.3, 1.0),
        "random": lambda t: (rng.random(), rng.random(), rng.random()),
        "rotating": lambda t: tuple(float(n == t // 50 % 3) for n in range(3)),
        "late": lambda t: (0.3, 0.1, float(t > 300)),
    }[kind]


def against(name, kind, seed, slots=1000):
    gains_at = adversary(kind, Random(-seed))
    table = [dict(zip("abc", gains_at(t), strict=True)) for t in range(slots)]
    policy = create_policy(name, Random(seed), scale_mbps=1)
    return table, [play(policy, gains)[0] for gains in table]


def count_switches(decisions):
    return len(list(groupby(decision.network for decision in decisions))) - 1


@pytest.mark.parametrize("kind", ["steady", "random", "rotating", "late"])
@pytest.mark.parametrize("name", ["smart-exp3", "smart-exp3-no-reset"])
def test_switches_stay_under_the_papers_bound(name, kind):
    runs = [against(name, kind, seed)[1] for seed in range(3)]
    periods = fmean(1 + sum(bool(each.reset) for each in run) for run in runs)
    bound = periods * 3 * 3 * log(1000 / periods + 1) / log(1.1)
    assert fmean(map(count_switches, runs)) < bound


@pytest.mark.parametrize("kind", ["steady", "random", "rotating", "late"])
def test_weak_regret_stays_under_the_papers_bound(kind):
    regrets, bounds = [], []
    for seed in range(3):
        table, decisions = against("smart-exp3-no-reset", kind, seed)
        best = max(sum(gains[name] for gains in table) for name in "abc")
        got = sum(gains[each.network] for gains, each in zip(table, decisions, strict=True))
        regrets.append(best - got)
        gamma = decisions[-1].block ** (-1 / 3)
        longest = max(each.block_length for each in decisions)
        bound = (1 + gamma * longest * (e - 2)) * best + 3 * log(3) / gamma
        # That exceeds the best network's whole gain, so hold the policy to half of that too.
        bounds.append(min(bound, best / 2))
    assert fmean(regrets) < fmean(bounds)
