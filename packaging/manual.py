"""manual.py DIRECTORY: write the man pages, from the commands' parsers and docs/config.md."""

import argparse
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from parsers import arguments, commands, help_text, subcommands

from smartexp3d import __version__

_HERE = Path(__file__).parent
_CONFIG_PAGE = "smartexp3d.yaml"
_PAGES = {
    "smartexp3d": (8, "keep this machine on its best network"),
    "smartexp3ctl": (1, "show and steer smartexp3d"),
    "smartexp3lab": (1, "simulate, study and benchmark smartexp3d"),
    _CONFIG_PAGE: (5, "the settings of smartexp3d"),
}


def _literal(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>#])", r"\\\1", text)


def _usage(parser: argparse.ArgumentParser) -> str:
    return _literal(" ".join(parser.format_usage().split()[1:]))


def _describe(parser: argparse.ArgumentParser) -> Iterator[str]:
    yield _literal(parser.description or "")
    for action in arguments(parser):
        if not isinstance(action, argparse._HelpAction):
            invocation = parser._get_formatter()._format_action_invocation(action)
            yield f"**{_literal(invocation)}**\n: {_literal(help_text(parser, action))}"
    if parser.epilog and "\n " in parser.epilog:
        yield f"```\n{parser.epilog}\n```"
    elif parser.epilog:
        yield _literal(parser.epilog)


def _command_page(parser: argparse.ArgumentParser) -> Iterator[str]:
    yield from ("# SYNOPSIS", _usage(parser), "# DESCRIPTION", *_describe(parser))
    if any(subcommands(parser)):
        yield "# COMMANDS"
    for name, _, subparser in subcommands(parser):
        yield from (f"## {name}", _usage(subparser), *_describe(subparser))
    if (appendix := _HERE / f"man/{parser.prog}.md").exists():
        yield appendix.read_text()
    yield from ("# EXIT STATUS", "0 for success, 1 for failure, 2 for a wrong call or bad input.")


def _table_as_list(table: re.Match[str]) -> str:
    """A table of sentences is too wide for a terminal."""
    header, _, *rows = (
        [cell.strip().replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        for line in table[0].splitlines()
    )
    entries = []
    for term, *cells, meaning in rows:
        facts = [f"{title}: {cell}" for title, cell in zip(header[1:], cells, strict=False) if cell]
        note = f" ({'; '.join(facts)})" if facts else ""
        entries.append(f"{term}{note}\n: {meaning}\n")
    return "\n".join(entries)


def _config_page() -> Iterator[str]:
    text = (_HERE.parent / "docs/config.md").read_text().partition("\n")[2]
    text = re.sub(r"(?m)^## (.*)", lambda heading: f"# {heading[1].upper()}", text)
    text = re.sub(r"(?m)^### ", "## ", text)
    text = re.sub(r"\[([^]]+)\]\((?!http)[^)]+\)", r"\1", text)
    yield from ("# DESCRIPTION", re.sub(r"(?m)(^\|.*\n)+", _table_as_list, text))


def _write(directory: Path, name: str, body: Iterator[str]) -> None:
    section, summary = _PAGES[name]
    others = ", ".join(f"**{page}**({_PAGES[page][0]})" for page in _PAGES if page != name)
    see_also = f"{others}, and the manual in /usr/share/doc/smartexp3d/docs."
    metadata = {"title": name.upper(), "section": section, "source": f"smartexp3d {__version__}"}
    subprocess.run(
        ["lowdown", "-s", "-Tman", "--out-no-smarty", "--parse-no-metadata", "--parse-no-autolink"]
        + [f"-M{key}={value}" for key, value in metadata.items()]
        + ["-o", str(directory / f"{name}.{section}")],
        input="\n\n".join(["# NAME", f"{name} - {summary}", *body, "# SEE ALSO", see_also, ""]),
        text=True,
        check=True,
    )


def main(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for parser in commands():
        _write(directory, parser.prog, _command_page(parser))
    _write(directory, _CONFIG_PAGE, _config_page())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
