"""Nash equilibria of devices that share each network's capacity equally."""

from collections import Counter
from collections.abc import Mapping, Sequence

# A device on a dead network would gain without bound, which no mean survives.
_LARGEST_GAIN = 10_000.0
EPSILON_DISTANCE = 7.5

_CLEARLY = 1 + 1e-9


def settle(
    capacities: Mapping[str, float], reaches: Sequence[Sequence[str]], choices: Sequence[str]
) -> list[str]:
    """Each device's network at the equilibrium that best replies lead to, worst-off first.

    Where all devices reach the same networks, no equilibrium takes fewer moves.
    """
    users = dict.fromkeys(capacities, 0)
    # Devices with the same reach and network are alike, so one stands for all in the search.
    peers: dict[tuple[Sequence[str], str], list[int]] = {}
    for device, (reach, network) in enumerate(zip(reaches, choices, strict=True)):
        users[network] += 1
        peers.setdefault((reach, network), []).append(device)
    settled = list(choices)
    while True:
        offers = {network: capacities[network] / (count + 1) for network, count in users.items()}
        best = {reach: max(reach, key=offers.__getitem__) for reach in {key[0] for key in peers}}
        discontent = [
            (rate, reach, network)
            for (reach, network), devices in peers.items()
            if devices
            and (rate := capacities[network] / users[network]) * _CLEARLY < offers[best[reach]]
        ]
        if not discontent:
            return settled
        _, reach, network = min(discontent)
        device = peers[reach, network].pop()
        settled[device] = target = best[reach]
        peers.setdefault((reach, target), []).append(device)
        users[network] -= 1
        users[target] += 1


def gains_at_equilibrium(
    capacities: Mapping[str, float], reaches: Sequence[Sequence[str]], choices: Sequence[str]
) -> list[float]:
    """What each device would gain at the nearest equilibrium, in percent; 0 if it would lose."""
    rates = shared_rates(capacities, choices)
    settled_rates = shared_rates(capacities, settle(capacities, reaches, choices))
    return [_gain(now, then) for now, then in zip(rates, settled_rates, strict=True)]


def shared_rates(capacities: Mapping[str, float], choices: Sequence[str]) -> list[float]:
    users = Counter(choices)
    return [capacities[network] / users[network] for network in choices]


def _gain(now_mbps: float, then_mbps: float) -> float:
    if then_mbps <= now_mbps * _CLEARLY:
        return 0.0
    return min(100 * (then_mbps / now_mbps - 1), _LARGEST_GAIN) if now_mbps else _LARGEST_GAIN
