"""The smartexp3lab command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from smartexp3d import __version__
from smartexp3d.lab.errors import LabError
from smartexp3d.text import printable

# Imported on demand, so that `serve` and `export` work without the lab's libraries.
COMMANDS = {
    "demo": ("demo", "watch the daemon beat NetworkManager in a private testbed"),
    "serve": ("serve", "run a probe server"),
    "simulate": ("simulation.simulate_command", "run a crowd of devices through a scenario"),
    "replay": ("simulation.replay_command", "run one device through a recorded trace"),
    "paper": ("simulation.paper_command", "reproduce the paper's tables and plots"),
    "record": ("study.record_command", "measure every link that is up into a trace"),
    "export": ("study.export_command", "turn logs into CSV or JSON Lines, a row per slot"),
    "report": ("study.report_command", "turn logs into one HTML page"),
    "verify": ("study.verify_command", "check every logged decision against the policy"),
    "bench": ("bench.command", "measure the daemon against the alternatives"),
}
_EXTRA_LIBRARIES = {"joblib", "matplotlib", "numpy", "rich"}


def build_parser(loaded: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """The parser, with the options of the `loaded` subcommands only."""
    parser = argparse.ArgumentParser(
        prog="smartexp3lab", description="Simulate, study and benchmark smartexp3d."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name in loaded:
            module = import_module(f"smartexp3d.lab.{module_name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the locale
    try:
        arguments = build_parser(loaded=words[:1]).parse_args(words)
        exit_code: int = arguments.run(arguments)
        sys.stdout.flush()
    except LabError as error:
        return _fail(str(error), error.exit_code)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _EXTRA_LIBRARIES:
            raise
        return _fail(
            f"this command needs {error.name}. In the source folder, run: pip install '.[lab]'", 1
        )
    except BrokenPipeError:
        # The reader left, as `head` does. Keep Python from complaining as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    return exit_code


def _fail(message: str, exit_code: int) -> int:
    print("smartexp3lab:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return exit_code
