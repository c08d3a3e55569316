"""smartexp3lab bench month: what probes cost, on fake networks and a virtual clock."""

import argparse
import json
from dataclasses import asdict

from smartexp3d.config.schema import Budget
from smartexp3d.lab.simulation.options import whole_number
from smartexp3d.lab.virtual.laptop import scratch_state
from smartexp3d.lab.virtual.loop import run_virtually
from smartexp3d.lab.virtual.month import idle_day, mixed_days
from smartexp3d.text import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--days", type=whole_number(1, 366), default=30, metavar="N", help="(default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: %(default)s)")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: argparse.Namespace) -> int:
    seed, days = arguments.seed, arguments.days
    with scratch_state() as directory:
        results = {
            "idle_day": run_virtually(idle_day(directory / "idle", seed)),
            "idle_day_on_phone": run_virtually(idle_day(directory / "phone", seed, on_phone=True)),
            "worst_mixed_day": run_virtually(mixed_days(directory / "mixed", seed, days)),
        }
    if arguments.json:
        print(json.dumps({"version": 1, "days": days} | {k: asdict(v) for k, v in results.items()}))
    else:
        print(f"{'PROBE BYTES':<20}{'UNMETERED':>10}{'METERED':>10}")
        for name, spent in results.items():
            unmetered, metered = map(format_size, (spent.unmetered_bytes, spent.metered_bytes))
            print(f"{name.replace('_', ' '):<20}{unmetered:>10}{metered:>10}", *spent.bugs)
    is_sound = all(
        within_budget(spent.unmetered_bytes, spent.metered_bytes) and not spent.bugs
        for spent in results.values()
    )
    return 0 if is_sound else 1


def within_budget(unmetered_bytes: int, metered_bytes: int) -> bool:
    budget = Budget()
    return unmetered_bytes <= (budget.unmetered_per_day_bytes or 0) and metered_bytes <= (
        budget.metered_per_day_bytes or 0
    )
