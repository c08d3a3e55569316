"""Printing a result, for people or as JSON."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import TypeVar

from smartexp3d.ctl.terminal import Terminal

T = TypeVar("T")


def show(arguments: Namespace, result: T, render: Callable[[T, Terminal], list[str]]) -> None:
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print("\n".join(render(result, Terminal.of(sys.stdout))))
