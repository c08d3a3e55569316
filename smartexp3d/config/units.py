"""Numbers, sizes and durations as people write them. Each parser raises ValueError."""

import re

# A comma before exactly three digits could be a decimal or a thousands mark, so it fits neither.
_NUMBER = r"(?:\d{1,15}(?:_\d{3}){0,4}(?:\.\d{1,9}|,(?!\d{3}(?!\d))\d{1,9})?|\.\d{1,9})"
_PREFIXES = ("k", "m", "g", "t")
_SIZE_UNITS: dict[str, int] = {
    **dict.fromkeys(("b", "byte", "bytes"), 1),
    **{f"{p}{end}": 1000**n for n, p in enumerate(_PREFIXES, 1) for end in ("", "b")},
    **{f"{p}{end}": 1024**n for n, p in enumerate(_PREFIXES, 1) for end in ("i", "ib")},
}
_DURATION_UNITS = {
    "ms": 0.001,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 604800),
}
# Whoever writes a smaller bare number most likely means megabytes.
_LEAST_BARE_SIZE_BYTES = 100_000


def parse_number(text: str) -> float:
    if not re.fullmatch(_NUMBER, text):
        raise ValueError("write a positive number, such as 2 or 1.5")
    return float(text.replace(",", "."))


def parse_size_bytes(text: str) -> int:
    match = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)", text.strip().lower())
    if not match or (match[2] and match[2] not in _SIZE_UNITS):
        raise ValueError("write a size such as 100 MB, 1.5 GB or 500MiB, with no thousands mark")
    number = parse_number(match[1])
    if not match[2] and 0 < number < _LEAST_BARE_SIZE_BYTES:
        raise ValueError(f"add a unit, as in {match[1]} MB")
    return round(number * _SIZE_UNITS.get(match[2], 1))


def parse_duration_s(text: str) -> float:
    """A bare number is in seconds."""
    text = text.strip().lower()
    if re.fullmatch(_NUMBER, text):
        return parse_number(text)
    part = rf"({_NUMBER})\s*([a-z]+)\s*"
    parts = re.findall(part, text) if re.fullmatch(f"(?:{part}){{1,6}}", text) else []
    if not parts or any(unit not in _DURATION_UNITS for _, unit in parts):
        raise ValueError("write a duration such as 90s, 15 min, 1h30m or 2 days")
    return sum(parse_number(number) * _DURATION_UNITS[unit] for number, unit in parts)
