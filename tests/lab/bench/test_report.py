import json

import pytest

from smartexp3d.lab.bench.outages import first_second_at
from smartexp3d.lab.bench.plot import save_plot
from smartexp3d.lab.bench.report import NEVER, Report


@pytest.fixture
def report():
    report = Report("A method.")
    for contender, seconds in (
        ("default", 2.0),
        ("default", 4.0),
        ("default", 9.0),
        ("greedy", NEVER),
    ):
        report.add("outage", contender, {"Time, s": seconds})
    for contender in ("default", "greedy", "left out"):
        report.require(contender, report.median("outage", "Time, s", contender), at_most=5)
    return report


def test_json_has_every_run_and_null_for_never(report):
    document = json.loads(json.dumps(report.to_json(), allow_nan=False))
    assert [(each["median"], each["values"]) for each in document["figures"]] == [
        (4, [2, 4, 9]),
        (None, [None]),
    ]
    assert {each["name"]: each["met"] for each in document["targets"]} == {
        "default": True,
        "greedy": False,
    }


def test_the_table_shows_the_spread_and_the_misses(report, capsys):
    report.print()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["default", "4.00", "2.00", "9.00", "3"] in rows
    assert ["greedy", "never", "<=", "5.00", "MISSED"] in rows


def test_the_plot_copes_with_never(report, tmp_path):
    save_plot(report, "A title", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_recovery_is_timed_from_a_whole_second_at_the_rate():
    tenths = [12_500] * 20 + [200_000] + [12_500] * 19 + [125_000] * 20  # 1 Mbit/s, a blip, 10
    progress = [(number / 10, size) for number, size in enumerate(tenths, start=1)]
    assert first_second_at(progress, since=1.0, least_mbps=9.5) == pytest.approx(4.0, abs=0.11)
    assert first_second_at(progress, since=1.0, least_mbps=12) is None
