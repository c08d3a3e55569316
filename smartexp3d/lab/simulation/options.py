"""The command-line options that the simulator's commands share."""

import argparse
from collections.abc import Callable

from smartexp3d.lab.errors import BadInputError
from smartexp3d.lab.simulation.engine import SIMULATED_POLICIES
from smartexp3d.lab.simulation.world import MOST_SLOTS, Experiment, Scenario
from smartexp3d.policy.catalog import SCOUT

_MOST_RUNS = 100_000
_MOST_NOISE = 2.0


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or len(text) > 20 or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to {most}")
        return int(text)

    return parse


def add_run_arguments(parser: argparse.ArgumentParser, default_runs: int) -> None:
    parser.add_argument(
        "--runs",
        type=whole_number(1, _MOST_RUNS),
        default=default_runs,
        metavar="N",
        help="independent runs (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="one seed, one result (default: 0)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_experiment_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        choices=SIMULATED_POLICIES,
        default=SCOUT,
        metavar="P",
        help=f"{', '.join(SIMULATED_POLICIES)} (default: %(default)s)",
    )
    parser.add_argument(
        "--standby",
        action="store_true",
        help="every network is up: switches are free, and a scout looks at one other a slot",
    )
    parser.add_argument(
        "--noise",
        type=_noise,
        default=0.0,
        metavar="SIGMA",
        help="log-normal noise on every sample; 0.1 is 10%%",
    )
    parser.add_argument(
        "--look-every",
        type=whole_number(1, MOST_SLOTS),
        default=1,
        metavar="SLOTS",
        help="with --standby, let a scout look only once in this many slots",
    )


def experiment_from(arguments: argparse.Namespace, scenario: Scenario) -> Experiment:
    if arguments.look_every > 1 and not arguments.standby:
        raise BadInputError("only standby networks can be looked at. Add --standby.")
    return Experiment(
        scenario,
        arguments.policy,
        arguments.seed,
        arguments.standby,
        arguments.noise,
        arguments.look_every,
    )


def _noise(text: str) -> float:
    try:
        if 0 <= float(text) <= _MOST_NOISE:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number from 0 to {_MOST_NOISE:g}; 0.1 is 10%")
