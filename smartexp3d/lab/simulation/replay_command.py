"""`smartexp3lab replay`: one device on a recorded trace."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from smartexp3d.lab.errors import BadInputError
from smartexp3d.lab.simulation import options, output, replay
from smartexp3d.lab.simulation.delays import Delay
from smartexp3d.lab.simulation.trace import read_trace
from smartexp3d.lab.simulation.workers import add_worker_arguments, each_run, workers
from smartexp3d.text import printable

_DECIMAL_MARKS = {"point": ".", "comma": ","}
# Below this many slots in all, starting processes takes longer than the runs.
_SLOTS_WORTH_SPREADING = 200_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "trace", type=Path, metavar="TRACE.csv", help="a row a slot, a column of rates a network"
    )
    options.add_experiment_arguments(parser)
    parser.add_argument(
        "--delay",
        action="append",
        default=[],
        metavar="[NETWORK=]KIND",
        help=f"the switching delay: {', '.join(Delay)} (default: by the column's name); repeatable",
    )
    parser.add_argument(
        "--decimal",
        choices=_DECIMAL_MARKS,
        help="the decimal mark, if rates like 1,234 leave doubt",
    )
    options.add_run_arguments(parser, default_runs=100)
    add_worker_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    trace = read_trace(arguments.trace, decimal=_DECIMAL_MARKS.get(arguments.decimal))
    delays = _parse_delays(arguments.delay, trace.networks)
    scenario = replay.trace_scenario(arguments.trace.stem, trace, delays)
    experiment = options.experiment_from(arguments, scenario)
    is_small = scenario.slots * arguments.runs < _SLOTS_WORTH_SPREADING and not arguments.scheduler
    with workers(arguments.jobs or (1 if is_small else None), arguments.scheduler):
        runs = each_run(replay.replay_run, experiment, range(arguments.runs))
        summary = replay.summarise(trace, list(output.with_progress(runs, arguments.runs)))
    oracle_mb = replay.oracle_mb(trace)
    fixed, fixed_mb = replay.best_fixed(trace)
    kinds = dict.fromkeys(trace.networks, Delay.NONE) if experiment.standby else scenario.delays

    if arguments.json:
        output.print_json(
            {
                **output.conditions_json(experiment, arguments.runs),
                "networks": [{"name": name, "delay": kind} for name, kind in kinds.items()],
                **output.summary_json(summary),
                "oracle_mb": oracle_mb,
                "best_fixed_network": fixed,
                "best_fixed_mb": fixed_mb,
            }
        )
        return 0
    print(output.describe(experiment))
    print(f"slots {scenario.slots}, runs {arguments.runs}, seed {experiment.seed}")
    print(printable(", ".join(f"{name} (delay: {kind})" for name, kind in kinds.items())))
    output.print_summary("MEDIAN", summary)
    output.print_table(
        [
            ("WITH HINDSIGHT", "MB", "SHARE"),
            ("Oracle: the fastest in every slot", f"{oracle_mb:.1f}", "100.0%"),
            (f"Best fixed: {fixed}", f"{fixed_mb:.1f}", f"{replay.share(fixed_mb, oracle_mb):.1%}"),
        ]
    )
    return 0


def _parse_delays(settings: Sequence[str], networks: Sequence[str]) -> dict[str, Delay]:
    delays: dict[str, Delay] = {}
    for setting in settings:
        name, _, kind = setting.lower().rpartition("=")
        matching = [network for network in networks if name in ("", network.lower())]
        if kind not in list(Delay):
            raise BadInputError(f"--delay {setting}: the kinds are {', '.join(Delay)}.")
        if not matching:
            raise BadInputError(f"--delay {setting}: the networks are {', '.join(networks)}.")
        delays |= dict.fromkeys(matching, Delay(kind))
    return delays
