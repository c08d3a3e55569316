from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smartexp3d.networks.ranking import (
    Bounds,
    Contender,
    Cost,
    cheapest_plan,
    is_held_back,
    is_our_metric,
)

IDLE, BUSY, STREAMING, DEAD = Cost(0, 0, 1), Cost(0, 5, 1), Cost(1, 0, 1), Cost()


def link(name, own, now=None, cost=IDLE, penalised=(), **more):
    metrics, own_metrics = dict.fromkeys((4, 6), now or own), dict.fromkeys((4, 6), own)
    return Contender(name, metrics, own_metrics, frozenset(penalised), cost, **more)


def changes(target, *rivals, above=50, below=1e9, **options):
    plan = cheapest_plan(target, rivals, Bounds(above, below), **options)
    return plan and plan.changes


@pytest.mark.parametrize(
    ("wifi_cost", "wire_cost", "expected"),
    [
        (IDLE, IDLE, {"wifi": 99}),
        (IDLE, DEAD, {"wire": 9001}),
        (BUSY, IDLE, {"wire": 9001}),
        (BUSY, STREAMING, {"wifi": 99}),
        (None, STREAMING, {"wire": 9001}),
        (None, None, None),
    ],
)
def test_the_link_with_less_to_lose_is_changed(wifi_cost, wire_cost, expected):
    assert changes(link("wifi", 600, cost=wifi_cost), link("wire", 100, cost=wire_cost)) == expected


def test_a_winner_needs_nothing_and_going_back_gives_the_metric_back():
    assert changes(link("wire", 100), link("wifi", 600)) == {}
    assert changes(link("wire", 100), link("wifi", 600, now=99)) == {"wifi": None}
    assert changes(link("wire", 100, now=9001), link("wifi", 600)) == {"wire": None}


def test_a_dead_link_goes_behind_a_demoted_one_which_is_left_in_peace():
    assert changes(link("a", 100, now=9001), link("b", 600, cost=DEAD)) == {"b": 9002}


def test_the_link_in_use_is_changed_last():
    plan = changes(link("c", 700, cost=None), link("a", 100), link("b", 600))
    assert list(plan) == ["b", "a"]


def test_our_metrics_stay_behind_a_tunnel_and_ahead_of_routes_that_lose():
    assert changes(link("b", 600), link("a", 500), above=450) == {"a": 9001}
    assert changes(link("b", 600, now=99), link("a", 500), above=450) == {"b": None, "a": 9001}
    assert changes(link("b", 600, cost=BUSY), link("a", 100), below=425) == {"b": 99}


def test_a_users_own_low_metric_is_demoted_rather_than_undercut():
    assert changes(link("b", 600), link("a", 20)) == {"a": 9001}


def test_the_penalty_is_passed_only_when_asked():
    target, rival = link("b", 600, penalised={4, 6}), link("a", 100, cost=DEAD)
    assert is_held_back(target, [rival])
    assert not is_held_back(target, [replace(rival, penalised=frozenset({4}))])
    assert changes(target, rival, past_penalty=True) == {"a": 29001}


def test_ipv6_stays_on_the_link_where_it_passes_the_check():
    assert changes(link("a", 100, penalised={6}), link("b", 600)) == {}


def test_a_resolver_that_is_wrongly_first_is_moved_even_if_its_route_loses():
    assert changes(link("a", 100), link("b", 600, leads_dns=True)) == {"a": 99}
    assert changes(link("a", 100, cost=BUSY), link("b", 600, leads_dns=True)) == {"b": 9001}
    assert changes(link("a", 100), link("b", 600, now=99, penalised={4, 6})) == {"b": None}


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([20, 100, 100, 101, 600, 700, 30000]), min_size=2, max_size=4),
    st.data(),
)
def test_any_run_of_switches_is_won_with_metrics_that_we_can_recognise(own_metrics, data):
    links = [link(str(number), own) for number, own in enumerate(own_metrics)]
    for _ in range(8):
        costs = st.sampled_from([IDLE, BUSY, STREAMING, DEAD])
        links = [replace(each, cost=data.draw(costs)) for each in links]
        target = data.draw(st.sampled_from(links))
        plan = changes(target, *(each for each in links if each is not target))
        assert all(metric is None or is_our_metric(metric) for metric in plan.values())
        links = [
            link(each.name, each.own_metrics[4], plan.get(each.name, each.metrics[4]))
            for each in links
        ]
        first, second, *_ = sorted(links, key=lambda each: each.metrics[4])
        assert first.name == target.name
        assert first.metrics[4] < second.metrics[4]
