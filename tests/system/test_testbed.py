"""The testbed itself: other tests and the benchmarks are only as true as it is."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from smartexp3d.lab.testbed import SITE, Downloads, LinkSpec, Stream, TestbedError, wait_until

OWNER = """
import time
from smartexp3d.lab.testbed import LinkSpec, Testbed
with Testbed([LinkSpec("only", 4, delay_ms=5)]):
    print("ready", flush=True)
    time.sleep(120)
"""


def what_the_machine_has():
    files = ("/etc/resolv.conf", "/etc/hosts", "/proc/net/route", "/proc/self/mounts")
    return [Path(file).read_text() for file in files], sorted(psutil.net_if_addrs())


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def download(client, size_bytes):
    downloads = Downloads(client, total_bytes=size_bytes)
    downloads.process.wait()
    assert downloads.received_bytes() == size_bytes
    return downloads


def rate_mbps(downloads):
    return downloads.goodput_mbps(until=downloads.progress()[-1][0])


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_behind(signal_number, tmp_path):
    before = what_the_machine_has()
    with subprocess.Popen(
        [sys.executable, "-c", OWNER],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as owner:
        assert owner.stdout.readline() == b"ready\n"
        started = psutil.Process(owner.pid).children(recursive=True)
        names = {process.name() for process in started}
        during = what_the_machine_has()
        owner.send_signal(signal_number)

    assert {"NetworkManager", "dbus-daemon", "dnsmasq"} <= names
    wait_until(lambda: all(map(is_gone, started)), what="the testbed's processes to end")
    assert before == during == what_the_machine_has()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("policer", [False, True])
def test_a_rate_limits_downloads_and_changes_live(testbed, policer):
    bed = testbed(LinkSpec("only", 2, policer=policer), probe_server=False)
    assert rate_mbps(download(bed.client, 500_000)) < 2.3

    bed.links["only"].set_rate(40)
    wait_until(lambda: rate_mbps(download(bed.client, 2_000_000)) > 5, what="the new rate")


def test_clients_share_a_link_and_its_counters_see_the_wire(testbed):
    bed = testbed(LinkSpec("shared", 8), clients=2, probe_server=False)
    both = [Downloads(client, total_bytes=1_000_000) for client in bed.clients]
    for downloads in both:
        downloads.process.wait()

    ended_at = max(downloads.progress()[-1][0] for downloads in both)
    assert ended_at - both[0].started_at > 2
    assert 2_000_000 * 1514 / 1448 < bed.links["shared"].counters().received_bytes < 2_400_000


def test_delay_and_loss(testbed):
    bed = testbed(LinkSpec("only", delay_ms=40), probe_server=False)
    summary = bed.client.sh(f"ping -q -c 5 -i 0.1 {SITE.ipv4}")
    assert 40 <= float(summary.rpartition("= ")[2].partition("/")[0]) < 80

    bed.links["only"].set_loss(100)
    assert bed.client.fetch(SITE.ipv4, timeout_s=1) is None


def test_a_black_hole_takes_one_family_or_all_with_dns_and_spares_the_lan(testbed):
    bed = testbed(LinkSpec("only", ipv6=True), probe_server=False)
    client, link = bed.client, bed.links["only"]
    link.add_nas()
    stream = Stream(client, "udp", 6)
    wait_until(stream.last_heard_at)

    link.black_hole(6)
    assert client.fetch(SITE.ipv6, timeout_s=1) is None
    assert client.fetch(SITE.ipv4, timeout_s=20) == "only"

    link.black_hole()
    assert client.run("timeout", 1, "getent", "hosts", SITE.name, check=False).returncode == 124
    assert Downloads(client, host=link.nas_address, total_bytes=1000).process.wait() == 0

    link.restore()
    assert client.fetch(timeout_s=20) == "only"
    wait_until(lambda: stream.longest_pause_s() >= 2, what="the stream to show its pause")


def test_networkmanager_reads_the_metered_option_and_checks_connectivity(testbed):
    bed = testbed(
        LinkSpec("first"),
        LinkSpec("phone", metered=True),
        connectivity_interval_s=5,
        probe_server=False,
    )
    client = bed.client
    assert client.nmcli("-g", "GENERAL.METERED", "device", "show", "eth1").startswith("yes")
    wait_until(lambda: client.fetch() == "first")

    bed.links["first"].set_portal("redirect")
    wait_until(lambda: client.fetch() == "phone", what="NetworkManager to notice the portal")


def test_a_failed_command_says_what_failed_and_where(testbed):
    bed = testbed(LinkSpec("only"), probe_server=False)
    with pytest.raises(TestbedError, match=r"ip link show nothing` on client1 failed: .*not exist"):
        bed.client.run("ip", "link", "show", "nothing")
