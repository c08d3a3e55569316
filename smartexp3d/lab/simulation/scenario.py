"""Scenarios from YAML files, the built-in ones included. docs/simulation.md gives the format."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path

import yaml

from smartexp3d.lab.errors import BadInputError
from smartexp3d.lab.simulation.delays import Delay
from smartexp3d.lab.simulation.engine import SIMULATED_POLICIES
from smartexp3d.lab.simulation.files import read_text
from smartexp3d.lab.simulation.world import (
    MOST_MBPS,
    MOST_NETWORKS,
    MOST_SLOTS,
    Group,
    Scenario,
)

_BUILT_IN_FOLDER = Path(__file__).with_name("scenarios")
BUILT_IN = tuple(sorted(path.stem for path in _BUILT_IN_FOLDER.glob("*.yaml")))

_MOST_BYTES = 1_000_000
_MOST_DEPTH = 8
_MOST_DEVICES = 10_000
_MOST_GROUPS = 100
_MOST_GROUP_SLOTS = 5_000_000  # a run keeps one distance for each


class _NodeError(Exception):
    def __init__(self, node: yaml.Node | yaml.Event, message: str) -> None:
        super().__init__(f"line {node.start_mark.line + 1}: {message}" if node.start_mark else "")


def load_scenario(name_or_path: str) -> Scenario:
    path = Path(name_or_path)
    if name_or_path.lower() in BUILT_IN:
        path = _BUILT_IN_FOLDER / f"{name_or_path.lower()}.yaml"
    elif not path.suffix and not path.exists():
        raise BadInputError(
            f"no scenario is called {name_or_path!r}. Give a YAML file, or one of:\n"
            + ", ".join(BUILT_IN)
        )
    text = read_text(path, _MOST_BYTES)
    try:
        _check_depth(text)
        # Nodes, not values: they know their lines, and a network called "no" stays a name.
        root = yaml.compose(text, yaml.SafeLoader)
        if root is None:
            raise BadInputError(f"{path} is empty. A scenario needs `networks` and `devices`.")
        return _read_scenario(path.stem, root)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "Indent with spaces." if "'\\t'" in str(error.problem) else "Correct the YAML there."
        raise BadInputError(f"{path}, line {line}: {error.problem}. {hint}") from None
    except yaml.YAMLError:
        raise BadInputError(f"{path} holds a control character. Remove it.") from None
    except _NodeError as error:
        raise BadInputError(f"{path}, {error}") from None


def _check_depth(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MOST_DEPTH:
            raise _NodeError(event, f"nested more than {_MOST_DEPTH} deep, which no scenario is.")


def _read_scenario(name: str, root: yaml.Node) -> Scenario:
    fields = _fields(root, ("networks", "devices"), ("version", "slots", "areas"))
    if "version" in fields and _text(fields["version"]) != "1":
        raise _NodeError(fields["version"], "only version 1 is known. Upgrade smartexp3d.")
    slots = _whole(fields["slots"], "slots", 1, MOST_SLOTS) if "slots" in fields else 1200

    networks = _mapping(fields["networks"])
    if not 1 <= len(networks) <= MOST_NETWORKS:
        raise _NodeError(fields["networks"], f"list from 1 to {MOST_NETWORKS} networks.")
    delays: dict[str, Delay] = {}
    changes: dict[int, dict[str, float]] = {}
    for network, node in networks.items():
        delays[network], rates = _read_network(node, slots)
        for slot, mbps in rates.items():
            changes.setdefault(slot, {})[network] = mbps
    capacities: dict[int, Mapping[str, float]] = {}
    latest: dict[str, float] = {}
    for slot in sorted(changes):
        capacities[slot] = latest = latest | changes[slot]

    areas = {
        area: tuple(dict.fromkeys(_one_of(item, "network", networks) for item in _items(node)))
        for area, node in (_mapping(fields["areas"]) if "areas" in fields else {}).items()
    }
    group_nodes = _items(fields["devices"])
    most_groups = min(_MOST_GROUPS, _MOST_GROUP_SLOTS // slots)
    if len(group_nodes) > most_groups:
        raise _NodeError(fields["devices"], f"list at most {most_groups} groups of devices.")
    groups = tuple(
        _read_group(node, f"group {number}", slots, tuple(networks), areas)
        for number, node in enumerate(group_nodes, start=1)
    )
    fastest_mbps = max(max(rates.values()) for rates in changes.values())
    if not fastest_mbps:
        raise _NodeError(fields["networks"], "every rate is 0. Give a network some capacity.")
    scenario = Scenario(name, slots, capacities, delays, groups, fastest_mbps)
    if scenario.devices > _MOST_DEVICES:
        raise _NodeError(fields["devices"], f"use at most {_MOST_DEVICES:,} devices in all.")
    return scenario


def _read_network(node: yaml.Node, slots: int) -> tuple[Delay, dict[int, float]]:
    if isinstance(node, yaml.ScalarNode):
        return Delay.WIFI, {1: _mbps(node)}
    fields = _fields(node, ("mbps",), ("changes", "delay"))
    rates = {1: _mbps(fields["mbps"])}
    for slot, rate in _by_slot(fields.get("changes"), 2, slots).items():
        rates[slot] = _mbps(rate)
    kinds = [kind.value for kind in Delay]
    return Delay(_one_of(fields["delay"], "delay", kinds) if "delay" in fields else "wifi"), rates


def _read_group(
    node: yaml.Node,
    name: str,
    slots: int,
    networks: tuple[str, ...],
    areas: Mapping[str, tuple[str, ...]],
) -> Group:
    fields = _fields(
        node, ("count",), ("name", "policy", "area", "moves", "first_slot", "last_slot")
    )
    first, last, policy = 1, slots, None
    if "first_slot" in fields:
        first = _whole(fields["first_slot"], "first_slot", 1, slots)
    if "last_slot" in fields:
        last = _whole(fields["last_slot"], "last_slot", first, slots)
    if "policy" in fields:
        policy = _one_of(fields["policy"], "policy", SIMULATED_POLICIES)
    reach = {first: areas[_one_of(fields["area"], "area", areas)] if "area" in fields else networks}
    for slot, area in _by_slot(fields.get("moves"), first + 1, last).items():
        reach[slot] = areas[_one_of(area, "area", areas)]
    reach[last + 1] = ()
    count = _whole(fields["count"], "count", 1, _MOST_DEVICES)
    return Group(_text(fields["name"]) if "name" in fields else name, count, reach, policy)


def _pairs(node: yaml.Node) -> list[tuple[yaml.Node, yaml.Node]]:
    if not isinstance(node, yaml.MappingNode):
        raise _NodeError(node, "expected `key: value` pairs here.")
    seen = set()
    for key, _ in node.value:
        if _text(key) in seen:
            raise _NodeError(key, f"{_text(key)!r} is given twice. Remove one.")
        seen.add(_text(key))
    return list(node.value)


def _mapping(node: yaml.Node) -> dict[str, yaml.Node]:
    return {_text(key): value for key, value in _pairs(node)}


def _fields(
    node: yaml.Node, required: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, yaml.Node]:
    fields = {_one_of(key, "key", required + optional): value for key, value in _pairs(node)}
    for name in required:
        if name not in fields:
            raise _NodeError(node, f"`{name}` is missing. Add it.")
    return fields


def _by_slot(node: yaml.Node | None, first: int, last: int) -> dict[int, yaml.Node]:
    pairs = [] if node is None else _pairs(node)
    return {_whole(key, "the slot", first, last): value for key, value in pairs}


def _items(node: yaml.Node) -> list[yaml.Node]:
    if not isinstance(node, yaml.SequenceNode) or not node.value:
        raise _NodeError(node, "expected a list here, with at least one `- item`.")
    return list(node.value)


def _text(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode) or not node.value.strip():
        raise _NodeError(node, "expected one value here.")
    return str(node.value).strip()


def _one_of(node: yaml.Node, what: str, known: Collection[str]) -> str:
    text = _text(node)
    for spelling in (text, text.lower()):
        if spelling in known:
            return spelling
    if close := get_close_matches(text, list(known), n=1):
        advice = f"Did you mean {close[0]!r}?"
    else:
        advice = f"Choose from: {', '.join(known)}." if known else f"Define it under `{what}s`."
    raise _NodeError(node, f"unknown {what} {text!r}. {advice}")


def _whole(node: yaml.Node, what: str, least: int, most: int) -> int:
    digits = re.fullmatch(r"\+?([0-9]{1,12})(\.0)?", _text(node).replace("_", ""))
    if not digits or not least <= int(digits[1]) <= most:
        raise _NodeError(
            node, f"{what} must be a whole number from {least} to {most}, not {_text(node)!r}."
        )
    return int(digits[1])


def _mbps(node: yaml.Node) -> float:
    try:
        mbps = float(_text(node))
    except ValueError:
        mbps = -1.0
    if not 0 <= mbps <= MOST_MBPS:
        raise _NodeError(
            node, f"{_text(node)!r} is not a rate. Give Mbit/s as a plain number, such as 7.5."
        )
    return mbps
