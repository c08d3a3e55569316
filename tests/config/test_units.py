import pytest

from smartexp3d.config.units import parse_duration_s, parse_size_bytes


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [
        ("1.5 GB", 1_500_000_000),
        ("1,5 GB", 1_500_000_000),
        ("500MiB", 524_288_000),
        ("100 mb", 100_000_000),
        ("100M", 100_000_000),
        ("2Gi", 2_147_483_648),
        ("250\N{NO-BREAK SPACE}kB", 250_000),
        (".5 TB", 500_000_000_000),
        ("512 B", 512),
        ("0", 0),
        ("10_000_000", 10_000_000),
    ],
)
def test_sizes(text, size_bytes):
    assert parse_size_bytes(text) == size_bytes


@pytest.mark.parametrize(
    "text", ["", "MB", "-1 MB", "1,500 MB", "10 Mbit", "inf", "nan", "1e9", "9" * 400]
)
def test_not_sizes(text):
    with pytest.raises(ValueError, match="such as 100 MB"):
        parse_size_bytes(text)


def test_a_small_bare_number_is_not_taken_for_bytes():
    with pytest.raises(ValueError, match="add a unit, as in 500 MB"):
        parse_size_bytes("500")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("15", 15),
        ("1h30m", 5400),
        ("1 h 30 min", 5400),
        ("1.5H", 5400),
        ("2 days", 172_800),
        ("1500ms", 1.5),
    ],
)
def test_durations(text, seconds):
    assert parse_duration_s(text) == seconds


@pytest.mark.parametrize("text", ["", "h", "-5s", "1h30", "1 month", "1:30", "nan", "1s" * 900])
def test_not_durations(text):
    with pytest.raises(ValueError, match="such as 90s"):
        parse_duration_s(text)
