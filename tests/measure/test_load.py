import pytest

from smartexp3d.measure.load import Traffic
from smartexp3d.measure.model import Counters

# Per quarter of a second: bytes in, bytes out, packets in, packets out.
DOWNLOAD = (1514 * 400, 66 * 200, 400, 200)
DOWNLOAD_IPV6 = (1514 * 400, 86 * 200, 400, 200)
CALL = (160 * 12, 160 * 12, 12, 12)
UPLOAD = (66 * 200, 1514 * 400, 200, 400)
BROADCASTS = (300 * 20, 0, 20, 0)
RETRY = (0, 74, 0, 1)
QUIET = (0, 0, 0, 0)


def after(*steps):
    traffic, totals = Traffic(), QUIET
    for number, step in enumerate([QUIET, *steps]):
        totals = tuple(map(sum, zip(totals, step, strict=True)))
        traffic.add(number / 4, Counters(*totals))
    return traffic


def test_goodput_leaves_the_headers_out():
    load = after(*[DOWNLOAD] * 60).load(15)
    assert load.received_mbps == pytest.approx(1448 * 1600 * 8 / 1e6)
    assert (load.sustained, load.call) == (True, False)


def test_bursts_are_busy_but_not_sustained():
    load = after(*([DOWNLOAD] * 4 + [QUIET] * 4) * 8, DOWNLOAD).load(15)
    assert (load.busy, load.sustained) == (True, False)


@pytest.mark.parametrize(
    ("step", "is_call"),
    [(CALL, True), (DOWNLOAD_IPV6, False), (UPLOAD, False), (BROADCASTS, False)],
)
def test_a_call_is_payload_in_both_directions(step, is_call):
    assert after(*[step] * 60).load(15).call == is_call


def test_broadcasts_are_no_sign_of_the_user_or_the_internet():
    traffic = after(*[BROADCASTS] * 60)
    assert not traffic.flowing(1)
    assert not traffic.load(15).busy
    assert not traffic.load(15).sustained


def test_a_stream_that_stops_is_stalled_and_a_short_burst_is_not():
    assert after(*[DOWNLOAD] * 8, QUIET, QUIET).stalled
    assert not after(QUIET, DOWNLOAD, DOWNLOAD, QUIET, QUIET).stalled


def test_one_unanswered_packet_is_normal_and_two_are_not():
    assert not after(RETRY, QUIET, QUIET).unanswered
    assert after(RETRY, QUIET, RETRY).unanswered


def test_counters_that_start_over_are_not_a_negative_rate():
    traffic = after(*[DOWNLOAD] * 8)
    traffic.add(3.0, Counters(*QUIET))
    assert traffic.load(15) is None
