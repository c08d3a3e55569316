from math import exp, sin
from random import Random
from statistics import fmean

import pytest

from smartexp3d.policy import Reason, create_policy
from tests.policy.driving import Script, networks_of, play, situation


class Device:
    """A scout whose networks are all in standby, driven as the daemon drives it."""

    def __init__(self, seed, current="a", noise=0.0):
        self.rng = Random(seed)
        self.policy = create_policy("smart-exp3-scout", self.rng)
        self.current = current
        self.noise = noise
        self.moves = 0

    def slot(self, rates, may_look=True):
        blocked = "" if may_look else set(rates) - {self.current}
        decision = self.policy.decide(situation(rates, self.current, rates, blocked))
        assert decision.network == self.current
        scouted = self.measure(rates[decision.scout]) if decision.scout else None
        if move := self.policy.observe(self.measure(rates[self.current]), scouted):
            self.current = move
            self.moves += 1
        return decision

    def slots(self, rates, count, look_every=1):
        for slot in range(count):
            self.slot(rates, slot % look_every == 0)

    def measure(self, rate):
        return rate * exp(self.rng.gauss(0, self.noise))


def devices(count=20, **settings):
    return [Device(seed, **settings) for seed in range(count)]


@pytest.mark.parametrize("own", [4, 0])
def test_a_far_better_standby_wins_on_the_first_look(own):
    for device in devices(noise=0.1):
        assert device.slot({"a": own, "b": 22})[:3] == ("a", Reason.STAY, "b")
        assert device.current == "b"


@pytest.mark.parametrize("looks_before", [6, 7])
def test_a_brown_out_looks_first_at_the_best_known_standby_and_moves(looks_before):
    for device in devices(noise=0.1):
        device.slots({"a": 40, "b": 7, "c": 22}, looks_before * 5, look_every=5)
        browned = {"a": 4, "b": 7, "c": 22}
        device.slot(browned, may_look=False)
        assert device.slot(browned).scout == "c"
        assert device.current == "c"


def test_a_standby_that_became_far_better_wins_on_its_next_look():
    for device in devices(noise=0.1):
        device.slots({"a": 7, "b": 4, "c": 0}, 50)
        device.slots({"a": 7, "b": 4, "c": 22}, 2)
        assert device.current == "c"


@pytest.mark.parametrize(("noise", "second", "look_every"), [(0.1, 15, 1), (0.25, 8, 10)])
def test_noise_does_not_move_it_off_the_best_link(noise, second, look_every):
    for device in devices(10, noise=noise):
        device.slots({"a": 22, "b": second}, 300, look_every)
        assert device.moves == 0


@pytest.mark.parametrize("rates", [{"a": 10, "b": 10.3}, {"a": 0, "b": 0}])
def test_a_link_that_is_no_better_is_not_worth_a_move(rates):
    device = Device(0)
    device.slots(rates, 200)
    assert device.moves == 0


def test_a_small_steady_lead_is_found_under_noise():
    for device in devices(10, noise=0.1):
        device.slots({"a": 10, "b": 12}, 30)
        assert device.current == "b"


def test_a_look_without_a_result_moves_nothing_and_starves_no_other():
    policy = create_policy("smart-exp3-scout", Random(0))
    looks = ""
    for _ in range(4):
        looks += policy.decide(situation("abc", "a", "bc")).scout
        assert policy.observe(1, None) is None
    assert looks == "bcbc"


def test_a_move_that_was_not_carried_out_is_asked_for_again():
    policy = create_policy("smart-exp3-scout", Random(0))
    for _ in range(3):
        assert policy.decide(situation("ab", "a", "b")).network == "a"
        assert policy.observe(4, 22) == "b"


def test_a_blocked_current_network_is_left_for_the_best_standby_not_a_cold_one():
    device = Device(0)
    device.slots({"a": 22, "b": 4, "c": 7}, 4)
    assert device.policy.decide(situation("abcd", "a", "bc", blocked="a")).network == "c"
    assert device.policy.decide(situation("abcd", "a", "bc", blocked="abc")).network == "d"


def test_a_cold_network_is_tried_by_moving_and_left_again_without_a_look():
    policy = create_policy("smart-exp3-scout", Script())
    rates = {"p": 20, "w": 5, "x": 1}  # a phone, and two SSIDs on one radio
    first, trial = play(policy, rates, 2, current="p", standby="w")
    assert (first.scout, trial[:3]) == ("w", ("x", Reason.EXPLORE, None))
    back = play(policy, rates, current="x", standby="p")[0]
    assert back[:2] == ("p", Reason.SWITCH_BACK)
    # w is cold now, but the look has already explored it.
    assert networks_of(play(policy, rates, 10, current="p", standby="x")) == "p" * 10


def test_the_chance_is_with_the_faster_network():
    device = Device(0)
    device.slots({"a": 22, "b": 7}, 3)
    assert device.policy.probabilities()["a"] > 0.99


@pytest.mark.parametrize("look_every", [1, 6])
def test_an_unsynchronised_noisy_crowd_spreads_out_and_calms_down(look_every):
    capacities = {"a": 4, "b": 7, "c": 22}
    crowd = devices(14, noise=0.15)

    def live(members, slots):
        for slot in range(slots):
            for turn, device in enumerate(members):
                others = [other.current for other in members if other is not device]
                rates = {name: mbps / (others.count(name) + 1) for name, mbps in capacities.items()}
                device.slot(rates, (slot + turn) % look_every == 0)
        return [sum(device.current == name for device in members) for name in capacities]

    assert live(crowd, 100) in ([1, 3, 10], [2, 3, 9])
    assert live(crowd[:5], 60) == [0, 1, 4]
    assert fmean(device.moves for device in crowd) < 5


def test_devices_in_step_do_not_keep_stampeding():
    crowd = devices()
    for _ in range(40):
        before = [device.current for device in crowd]
        for device in crowd:
            device.slot({n: 11 / (before.count(n) + (n != device.current)) for n in "ab"})
    assert sum(device.current == "a" for device in crowd) == 10
    assert fmean(device.moves for device in crowd) < 4


def made_up_trace(rng):
    """Two links that wander, swing, jump or fail, at any speed and with any jitter."""
    base_mbps, columns = rng.choice([2, 20, 200]), []
    for kind in rng.choices(["wander", "swing", "jump", "fail"], k=2):
        level, jitter, column = rng.gauss(0, 0.3), rng.choice([0.02, 0.1, 0.2]), []
        for slot in range(100):
            if kind == "swing":
                level = 0.5 * sin(slot / 8)
            elif kind == "jump":
                level = rng.gauss(0, 0.5) if rng.random() < 0.05 else level
            else:
                level = 0.9 * level + rng.gauss(0, 0.15)
            is_down = kind == "fail" and slot % 40 > 33
            column.append(0 if is_down else base_mbps * exp(level + rng.gauss(0, jitter)))
        columns.append(column)
    return [dict(zip("ab", row, strict=True)) for row in zip(*columns, strict=True)]


@pytest.mark.parametrize(("look_every", "least_share"), [(1, 0.95), (4, 0.92)])
def test_it_follows_changing_links_far_better_than_staying_put(look_every, least_share):
    shares, fixed_shares = [], []
    for device in devices(60):
        trace, total = made_up_trace(device.rng), 0
        for slot, rates in enumerate(trace):
            total += rates[device.current]
            device.slot(rates, slot % look_every == 0)
        oracle = sum(max(rates.values()) for rates in trace)
        shares.append(total / oracle)
        fixed_shares.append(max(sum(rates[name] for rates in trace) for name in "ab") / oracle)
    assert fmean(shares) > max(least_share, fmean(fixed_shares) + 0.03)
