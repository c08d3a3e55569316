"""Reads the config file, then conf.d beside it, into a Config."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from smartexp3d.config import values
from smartexp3d.config.document import ConfigError, Node, read_document, unreadable
from smartexp3d.config.keys import KEYS, STUDY_DEFAULTS
from smartexp3d.config.schema import Config, Mode, Probe

__all__ = ["ConfigError", "config_files", "load_config"]

FORMAT_VERSION = 1
MAX_DROP_INS = 64
MAX_LIST_ENTRIES = 1_000

_SECTIONS = sorted({name.partition(".")[0] for name in KEYS if "." in name})


def load_config(path: Path) -> Config:
    settings: dict[str, Any] = {}
    for file in config_files(path):
        _merge(settings, read_document(file))
    if "probe.url" not in settings:
        raise ConfigError(
            path,
            None,
            "probe.url is missing. Name a large file to measure with, "
            'as in "probe: {url: http://HOST/file.bin}".',
        )
    defaults: dict[str, Any] = {"hooks.directory": path.absolute().parent / "hooks.d"}
    if settings.get("mode") is Mode.STUDY:
        defaults |= STUDY_DEFAULTS
    return _build(defaults | settings)


def config_files(path: Path) -> list[Path]:
    """The files that make up the config, in the order in which they are read."""
    directory = path.parent / "conf.d"
    try:
        drop_ins = sorted(
            file
            for file in directory.iterdir()
            if file.suffix.lower() in (".yaml", ".yml") and not file.name.startswith(".")
        )
    except (FileNotFoundError, NotADirectoryError):
        return [path]
    except OSError as error:
        raise unreadable(directory, error) from None
    if len(drop_ins) > MAX_DROP_INS:
        raise ConfigError(directory, None, f"it holds over {MAX_DROP_INS} files. Merge some.")
    return [path, *drop_ins]


def _merge(settings: dict[str, Any], root: Node) -> None:
    lines: dict[str, int] = {}
    for name, name_node, node in _flatten(root):
        if name not in KEYS:
            raise _unknown_key(name, name_node)
        if name in lines:
            raise values.doubled(name_node, name, lines[name])
        lines[name] = name_node.line
        value = KEYS[name].read(node, name)
        if KEYS[name].adds_up:
            value = settings.get(name, ()) + value
            if len(value) > MAX_LIST_ENTRIES:
                raise node.error(f"{name} has over {MAX_LIST_ENTRIES} entries. Use globs.")
        settings[name] = value


def _flatten(root: Node) -> Iterator[tuple[str, Node, Node]]:
    """Each setting under its dotted name."""
    top = list(values.entries(root, "the file"))
    # First, since a newer format explains whatever else is wrong.
    for name, _, node in top:
        if name == "version" and values.text(node, name) != str(FORMAT_VERSION):
            advice = f"this smartexp3d reads version {FORMAT_VERSION}. Upgrade it, or write that"
            raise values.refusal(node, name, advice)
    for name, name_node, node in top:
        if name in _SECTIONS:
            for inner, inner_node, value in values.entries(node, name):
                yield f"{name}.{inner}", inner_node, value
        elif name != "version":
            yield name, name_node, node


def _unknown_key(name: str, node: Node) -> ConfigError:
    section, _, word = name.rpartition(".")
    valid = ["version", *_SECTIONS, *KEYS]
    beside = [key.rpartition(".")[2] for key in valid if key.rpartition(".")[0] == section]
    elsewhere = {key.rpartition(".")[2]: key for key in valid}
    if word in elsewhere:
        near = elsewhere[word]
    elif found := values.nearest(word, beside):
        near = f"{section}.{found}" if section else found
    elif found := values.nearest(word, elsewhere, cutoff=0.75):
        near = elsewhere[found]
    else:
        near = values.nearest(name, valid, cutoff=0) or ""
    home = near.rpartition(".")[0]
    place = f'indented under "{home}:"' if home else "with no indentation"
    advice = near if home == section else f"{near}, {place}"
    return node.error(f"unknown key {values.shown(name)}. The nearest valid key is {advice}.")


def _build(settings: Mapping[str, Any]) -> Config:
    config = Config(Probe(urls=()))
    for name, value in settings.items():
        section = name.rpartition(".")[0]
        change = {KEYS[name].field: value}
        if section:
            change = {section: replace(getattr(config, section), **change)}
        config = replace(config, **change)
    return config
