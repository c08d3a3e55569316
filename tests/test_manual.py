"""The manual's reference pages leave nothing out, and their examples work."""

import re
from pathlib import Path
from typing import is_typeddict

import pytest

from smartexp3d import protocol
from smartexp3d.config.keys import KEYS
from smartexp3d.config.reader import load_config
from smartexp3d.config.selection import MATCH_KEYS, RULE_KEYS
from smartexp3d.ctl import cli as ctl_cli
from smartexp3d.ctl.status import COLUMNS
from smartexp3d.daemon import cli as daemon_cli
from smartexp3d.lab import cli as lab_cli
from smartexp3d.policy import POLICY_NAMES
from smartexp3d.problems import Code, Problem

DOCS = Path(__file__).parents[1] / "docs"
CONFIG, COMMANDS, TROUBLESHOOTING = (
    (DOCS / f"{name}.md").read_text() for name in ("config", "commands", "troubleshooting")
)


@pytest.fixture
def load(tmp_path):
    def over_a_minimal_config(text):
        (tmp_path / "conf.d" / "example.yaml").write_text(text)
        return load_config(tmp_path / "smartexp3d.yaml")

    (tmp_path / "conf.d").mkdir()
    (tmp_path / "smartexp3d.yaml").write_text("probe: {url: http://probe.example/}")
    return over_a_minimal_config


def test_every_warning_code_has_an_entry_with_its_severity():
    entries = dict(re.findall(r"(?m)^### (\S+)\n\n(\w+)\.", TROUBLESHOOTING))
    assert entries == {code: Problem(code, "", "").severity.capitalize() for code in Code}


def test_every_config_key_has_a_row_and_every_policy_is_named():
    rows = set(re.findall(r"(?m)^\| `([\w.]+)` \|", CONFIG))
    assert rows == {"version", *KEYS, *MATCH_KEYS, *RULE_KEYS}
    assert [name for name in POLICY_NAMES if f"`{name}`" not in CONFIG] == []


def test_the_stated_defaults_are_the_real_ones(load):
    stated = re.findall(r"(?m)^\| `([\w.]+)` \| `([^`]+)` \|", CONFIG)
    lines = [f"{key}: {value}" for key, value in stated if key in KEYS and key != "hooks.directory"]
    assert len(lines) > 15
    assert load("\n".join(lines)) == load("")


def test_the_config_examples_load(load):
    examples = re.findall(r"(?s)```yaml\n(.*?)```", CONFIG)
    assert examples
    for example in examples:
        assert load(example) != load("")


def test_every_command_flag_column_and_json_field_is_described():
    shapes = filter(is_typeddict, vars(protocol).values())
    names = {
        *ctl_cli.COMMANDS,
        *lab_cli.COMMANDS,
        *re.findall(r"(?m)^  (--(?!version)[\w-]+)", daemon_cli.build_parser().format_help()),
        *(column.title for column in COLUMNS),
        *(field for shape in shapes for field in shape.__annotations__),
    }
    assert names - set(re.findall(r"`([\w-]+)[^`]*`", COMMANDS.replace("```", ""))) == set()
