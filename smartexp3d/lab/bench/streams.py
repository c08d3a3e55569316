"""smartexp3lab bench streams: do open connections live through standby switches?"""

import argparse
import json
import statistics
import time
from itertools import product
from typing import Any, Literal

from smartexp3d.lab.bench.remote_networks import RemoteNetworks
from smartexp3d.lab.simulation.options import whole_number
from smartexp3d.lab.testbed import Client, LinkSpec, Stream, Testbed, wait_until
from smartexp3d.lab.testbed.plan import Family

LINKS = (LinkSpec("first", 22, ipv6=True), LinkSpec("second", 22, ipv6=True))
# Where the streams begin. On one link, the other can be reapplied; on both, neither can.
LAYOUTS = {"one link": ("first",), "both links": ("first", "second")}
TARGET_PAUSE_MS = 200

_PROTOCOLS: tuple[Literal["tcp", "udp"], ...] = ("tcp", "udp")
_FAMILIES: tuple[Family, ...] = (4, 6)
_DWELL_S = 0.3  # longer than the target, so that a stream which stalls until the next switch shows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Exits with 1 if a stream breaks or pauses for over {TARGET_PAUSE_MS} ms."
    parser.add_argument(
        "--switches",
        type=whole_number(1, 10_000),
        default=100,
        metavar="N",
        help="in each of the two runs (default: %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def run(arguments: argparse.Namespace) -> int:
    results = {}
    for layout, homes in LAYOUTS.items():
        with Testbed(LINKS, probe_server=False) as bed:
            networks = RemoteNetworks(bed.client)
            results[layout] = measure(bed.client, networks, homes, arguments.switches)
    if arguments.json:
        print(json.dumps({"version": 1, "case": "streams", "runs": results}))
    else:
        _print(results)
    streams = (stream for result in results.values() for stream in result["streams"])
    return int(any(s["errors"] or s["longest_pause_ms"] > TARGET_PAUSE_MS for s in streams))


def measure(
    client: Client, networks: RemoteNetworks, homes: tuple[str, ...], switches: int
) -> dict[str, Any]:
    """Start a stream of each kind on each of `homes`, then switch to and fro."""
    streams = {}
    for home in homes:
        networks.use(home)
        _wait_for_ipv6(client, home)
        for protocol, family in product(_PROTOCOLS, _FAMILIES):
            streams[home, protocol, family] = Stream(client, protocol, family)
    wait_until(lambda: all(s.last_heard_at() for s in streams.values()), what="the first echoes")

    durations_ms = []
    for _ in range(switches):
        target = next(link.name for link in LINKS if link.name != client.link_in_use())
        started = time.monotonic()
        networks.use(target)
        durations_ms.append((time.monotonic() - started) * 1000)
        time.sleep(_DWELL_S)

    # Long enough for a stream that has just stalled to count as silent.
    time.sleep(1.5)
    return {
        "switches": switches,
        "median_switch_ms": round(statistics.median(durations_ms)),
        "streams": [
            {
                "link": home,
                "protocol": protocol,
                "family": family,
                "longest_pause_ms": round(stream.longest_pause_s() * 1000),
                "errors": stream.errors(),
            }
            for (home, protocol, family), stream in streams.items()
        ],
    }


def _wait_for_ipv6(client: Client, link: str) -> None:
    wait_until(lambda: client.link_in_use(6) == link and client.addresses(link, 6), what="IPv6")


def _print(results: dict[str, dict[str, Any]]) -> None:
    print("Each stream sends 50 packets a second and hears them echoed, so 20 ms is no pause.")
    for layout, result in results.items():
        print(
            f"\nStreams on {layout}: {result['switches']} switches, "
            f"{result['median_switch_ms']} ms each (median)\n"
            "  LINK    STREAM      LONGEST PAUSE"
        )
        for stream in result["streams"]:
            kind = f"{stream['protocol'].upper()}, IPv{stream['family']}"
            pause = f"{stream['longest_pause_ms']} ms"
            print(f"  {stream['link']:8}{kind:12}{pause:>13}", *stream["errors"][:1], sep="  ")
