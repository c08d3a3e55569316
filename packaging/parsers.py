"""The three commands' argument parsers, for the generators beside this file."""

import argparse
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import NamedTuple
from unittest.mock import MagicMock


class Subcommand(NamedTuple):
    name: str
    summary: str
    parser: argparse.ArgumentParser


class _LabLibraryStandIn:
    """Spares whoever builds the package from installing the lab's libraries to read its options."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.partition(".")[0] in {"joblib", "matplotlib", "numpy", "rich"}:
            return ModuleSpec(name, self, is_package=True)
        return None

    def create_module(self, spec: ModuleSpec) -> MagicMock:
        return MagicMock(__path__=[])

    def exec_module(self, module: MagicMock) -> None:
        pass


def commands() -> list[argparse.ArgumentParser]:
    sys.meta_path.insert(0, _LabLibraryStandIn())
    return [
        import_module(f"smartexp3d.{part}.cli").build_parser() for part in ("daemon", "ctl", "lab")
    ]


def subcommands(parser: argparse.ArgumentParser) -> Iterator[Subcommand]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for choice in action._choices_actions:
                yield Subcommand(choice.dest, choice.help or "", action.choices[choice.dest])


def arguments(parser: argparse.ArgumentParser) -> Iterator[argparse.Action]:
    for action in parser._actions:
        if action.help != argparse.SUPPRESS and not isinstance(action, argparse._SubParsersAction):
            yield action


def help_text(parser: argparse.ArgumentParser, action: argparse.Action) -> str:
    return parser._get_formatter()._expand_help(action) if action.help else ""
