"""How close the probe comes to a shaper's rate, and for how many bytes."""

import time
from typing import NamedTuple

from smartexp3d.config.schema import Probe
from smartexp3d.lab.bench.remote_meter import RemoteMeter
from smartexp3d.lab.bench.report import Report
from smartexp3d.lab.bench.trials import PAYLOAD_SHARE, Options
from smartexp3d.lab.testbed import Downloads, LinkSpec, Testbed
from smartexp3d.measure.model import Limits

_ERROR = "Error, %"
_COST = "Cost, % of half a second's worth or 300 kB"
_COUNTED = "Bytes counted, % of those on the interface"
_FIRST, _AGAIN = "first look", "rate known"
_RATES_MBPS = (1, 3, 10, 30, 100)


class _Setting(NamedTuple):
    name: str
    link: LinkSpec
    rates_mbps: tuple[float, ...] = (22,)
    own_download: bool = False
    rivals: int = 0


_TARGETED = [
    _Setting(f"{delay_ms} ms", LinkSpec("link", 10, delay_ms=delay_ms), _RATES_MBPS)
    for delay_ms in (0, 40)
]
_HARDER = [
    _Setting("40 ms, filled by the user", LinkSpec("link", 22, delay_ms=40), own_download=True),
    _Setting("shared with 1 flow", LinkSpec("link", 22), rivals=1),
    _Setting("shared with 4 flows", LinkSpec("link", 22), rivals=4),
    _Setting("40 ms, policed", LinkSpec("link", 22, delay_ms=40, policer=True)),
]


def accuracy(options: Options) -> Report:
    report = Report(
        "The probe alone, with the default cap, against the shaper's rate less headers, or against"
        " an equal share of it. The cost is the probe's own count of wire bytes, both ways."
    )
    for setting in (*_TARGETED, *_HARDER):
        _measure(setting, options.repeats, report)
    targeted = {f"{rate} Mbit/s, {each.name}" for each in _TARGETED for rate in each.rates_mbps}
    for measure, most in ((_ERROR, 10), (_COST, 100)):
        keys = [key for key in report.figures if key.scenario in targeted and key[1] == measure]
        worst = max(report.median(*key) for key in keys)
        report.require(f"{measure}: the worst median", worst, at_most=most)
    least = min(min(values) for key, values in report.figures.items() if key[1] == _COUNTED)
    report.require(f"{_COUNTED}: the least", least, at_least=100)
    return report


def _measure(setting: _Setting, repeats: int, report: Report) -> None:
    with Testbed([setting.link], clients=2 if setting.rivals else 1) as bed:
        meter, link = RemoteMeter(bed.client), bed.links["link"]
        others = [Downloads(bed.clients[-1], None) for _ in range(setting.rivals)]
        others += [Downloads(bed.client, None)] if setting.own_download else []
        time.sleep(3 if others else 0)
        for rate_mbps in setting.rates_mbps:
            link.set_rate(rate_mbps)
            true_mbps = rate_mbps * PAYLOAD_SHARE / (1 + setting.rivals)
            allowance_bytes = max(rate_mbps * 125_000 / 2, 300_000)
            for kind in (_FIRST, _AGAIN) * repeats:
                expected_mbps = true_mbps if kind == _AGAIN else None
                before_bytes = sum(bed.client.counters("link"))
                probe = meter.download("link", Limits(Probe(()).max_size_bytes, 5, expected_mbps))
                time.sleep(0.4)  # for what was in flight, and for a policer to refill
                real_bytes = sum(bed.client.counters("link")) - before_bytes
                measures = {
                    _ERROR: 100 * abs((probe.goodput_mbps or 0) / true_mbps - 1),
                    _COST: 100 * probe.wire_bytes / allowance_bytes,
                }
                if not others:
                    measures[_COUNTED] = 100 * probe.wire_bytes / real_bytes
                report.add(f"{rate_mbps} Mbit/s, {setting.name}", kind, measures)
