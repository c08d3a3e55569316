"""Readers that turn a node into a value. Each raises ConfigError, naming the key it was given."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from smartexp3d.config.document import ConfigError, Node
from smartexp3d.config.units import parse_duration_s, parse_number, parse_size_bytes
from smartexp3d.text import format_duration, format_size

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str)
Reader = Callable[[Node, str], T]

MAX_TEXT_CHARS = 2_000
_SHOWN_CHARS = 60
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def shown(words: str) -> str:
    """The user's words in quotes, without whatever could be a URL's password or token."""
    words = re.sub(r"(?s)(?<=:/).*|(?<=\?).+", "...", words, count=1)
    words = re.sub(r"(?s)^.*@", "...@", words)
    return f'"{words[:_SHOWN_CHARS]}{"..." if len(words) > _SHOWN_CHARS else ""}"'


def nearest(word: str, candidates: Collection[str], cutoff: float = 0.6) -> str | None:
    from difflib import get_close_matches  # only a mistake needs it

    return next(iter(get_close_matches(word.lower(), candidates, 1, cutoff)), None)


def text(node: Node, key: str) -> str:
    if not isinstance(node.value, str):
        raise node.error(
            f"{key} takes one value. If that is a name with brackets or a colon, quote it."
        )
    if not node.value.strip():
        raise node.error(f"{key} has no value. Give it one, or remove the line.")
    if len(node.value) > MAX_TEXT_CHARS:
        raise node.error(f"{key} is longer than {MAX_TEXT_CHARS} characters. Shorten it.")
    if not node.quoted and re.fullmatch("[\u201c\u201e\u2018].*[\u201d\u201c\u2019]", node.value):
        raise node.error(f'{key} is in curly quotes. Use straight ones: "like this".')
    return node.value


def refusal(node: Node, key: str, advice: str) -> ConfigError:
    return node.error(f"{key} cannot be {shown(text(node, key))}: {advice}.")


def _bounded(
    parse: Callable[[str], float], least: float, most: float, show: Callable[[float], str]
) -> Reader[float]:
    def read(node: Node, key: str) -> float:
        try:
            value = parse(text(node, key))
        except ValueError as error:
            raise refusal(node, key, str(error)) from None
        if value < least:
            raise refusal(node, key, f"the least is {show(least)}")
        if value > most:
            raise refusal(node, key, f"the most is {show(most)}")
        return value

    return read


def number(least: float, most: float, unit: str = "") -> Reader[float]:
    """The unit that the key's name implies may be written too."""
    return _bounded(
        lambda words: parse_number(words.removesuffix(unit).strip()), least, most, "{:g}".format
    )


def duration(least_s: float, most_s: float) -> Reader[float]:
    return _bounded(parse_duration_s, least_s, most_s, format_duration)


def size(least_bytes: int = 0) -> Reader[int]:
    read = _bounded(parse_size_bytes, least_bytes, math.inf, format_size)
    return lambda node, key: int(read(node, key))


def size_or_unlimited(node: Node, key: str) -> int | None:
    words = text(node, key).lower()
    if words == "unlimited":
        return None
    if words[0].isalpha():
        raise refusal(node, key, "write a size such as 100 MB, or 0, or unlimited")
    return size()(node, key)


def integer(least: int, most: int) -> Reader[int]:
    def read(node: Node, key: str) -> int:
        words = text(node, key)
        if not words.isdecimal() or not least <= int(words) <= most:
            raise refusal(node, key, f"write a whole number from {least} to {most}")
        return int(words)

    return read


def boolean(node: Node, key: str) -> bool:
    if (value := _BOOLEANS.get(text(node, key).lower())) is None:
        raise refusal(node, key, "write true or false")
    return value


def choice(choices: Collection[Choice]) -> Reader[Choice]:
    def read(node: Node, key: str) -> Choice:
        word = text(node, key).lower()
        for candidate in choices:
            if candidate == word:
                return candidate
        near = nearest(word, choices)
        advice = f"did you mean {near}? The choices are" if near else "choose from"
        raise refusal(node, key, f"{advice} {', '.join(choices)}")

    return read


def path(node: Node, key: str) -> Path:
    """A relative path starts at the file that names it."""
    words = text(node, key)
    if words.startswith("~") or not words.isprintable():
        raise refusal(node, key, "write the full path, in printable characters")
    return node.path.absolute().parent / words


def readable_file(node: Node, key: str) -> Path:
    file = path(node, key)
    try:
        if file.is_file():
            file.open("rb").close()
            return file
    except OSError as error:
        raise refusal(node, key, f"{error.strerror}. Make it readable") from None
    raise refusal(node, key, "there is no such file. Check the path")


def url(node: Node, key: str) -> str:
    address = text(node, key).strip()
    if fault := _url_fault(address):
        raise node.error(f"{key} {fault}. Write it like http://HOST/file.bin.")
    return address


def _url_fault(address: str) -> str | None:
    try:
        parts = urlsplit(address)
        if parts.scheme not in ("http", "https"):
            return "must start with http:// or https://"
        if not parts.hostname or parts.port == 0:
            return "has no host"
        parts.hostname.encode("idna")
    except ValueError:
        return "has a malformed host or port (in a password, write / as %2F and # as %23)"
    if " " in address or not address.isprintable():
        return "holds a space or a control character (several URLs go in a list)"
    if set("{}") & set(parts.netloc + address.replace("{bytes}", "")):
        return "may hold no placeholder but {bytes}, after the host"
    return None


def list_of(read_item: Reader[T]) -> Reader[tuple[T, ...]]:
    """A single item needs no list around it."""

    def read(node: Node, key: str) -> tuple[T, ...]:
        if node.is_empty:
            return ()
        items = node.value if isinstance(node.value, list) else [node]
        return tuple(read_item(item, key) for item in items)

    return read


def optional(read: Reader[T]) -> Reader[T | None]:
    return lambda node, key: None if node.is_empty else read(node, key)


def entries(node: Node, owner: str) -> Iterator[tuple[str, Node, Node]]:
    """The keys of a mapping, each with its own node and its value's."""
    if node.is_empty:
        return
    if not isinstance(node.value, tuple):
        raise node.error(f'{owner} must hold "key: value" lines, with a space after each colon.')
    lines: dict[str, int] = {}
    for key, value in node.value:
        name = text(key, "a key")
        if name in lines:
            raise doubled(key, name, lines[name])
        lines[name] = key.line
        yield name, key, value


def doubled(key: Node, name: str, first_line: int) -> ConfigError:
    return key.error(f"{shown(name)} is given twice, first on line {first_line}. Keep one of them.")
