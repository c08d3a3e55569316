"""Seeded random faults against the whole daemon. `make test-faults` runs many more of them."""

import os
import random
import signal
import time
from collections import Counter

import pytest

from smartexp3d.lab.testbed import LinkSpec, wait_until
from tests.system.scenes import fill_the_link, start

FAULTS = int(os.environ.get("SMARTEXP3_FAULTS", "14"))
SEED = int(os.environ.get("SMARTEXP3_SEED", "1"))
LINKS = (
    LinkSpec("wire", 4, ipv6=True),
    LinkSpec("home", 12, device="wlan0"),
    LinkSpec("guest", 7, device="wlan0"),
    LinkSpec("phone", 9, metered=True),
)
DEVICES = ("wire", "home", "phone")  # one link of each


class Faults:
    """Each returns what mends it, or None if it is over at once. One device is always spared."""

    def __init__(self, bed, daemon):
        self.bed, self.client, self.daemon = bed, bed.client, daemon

    def black_hole(self, link):
        self.bed.links[link].black_hole()
        return self.bed.links[link].restore

    def portal(self, link):
        self.bed.links[link].set_portal("redirect")
        return lambda: self.bed.links[link].set_portal(None)

    def brown_out(self, link):
        shaped = self.bed.links[link]
        shaped.set_rate(shaped.spec.rate_mbps / 10)
        return lambda: shaped.set_rate(shaped.spec.rate_mbps)

    def silent_dhcp(self, link):
        self.bed.links[link].set_dhcp(False)
        return lambda: self.bed.links[link].set_dhcp(True)

    def lost_carrier(self, link):
        self.client.set_carrier(link, False)
        return lambda: self.client.set_carrier(link, True)

    def unplugged(self, link):
        self.client.unplug(link)
        return lambda: self.client.plug(link, new_name=True)

    def flapping(self, link):
        for present in (False, True) * 8:
            self.client.set_carrier(link, present)
            time.sleep(0.05)

    def probe_server_restarts(self, _):
        self.bed.stop_probe_server()
        time.sleep(1)
        self.bed.start_probe_server()

    def daemon_killed(self, _):
        self.daemon.kill()
        self.daemon.start()

    def daemon_frozen(self, _):
        self.daemon.process.popen.send_signal(signal.SIGSTOP)
        time.sleep(3)
        self.daemon.process.popen.send_signal(signal.SIGCONT)

    def daemon_reloaded(self, _):
        self.daemon.process.popen.send_signal(signal.SIGHUP)

    def networkmanager_restarts(self, _):
        self.client.restart_network_manager()

    def networkmanager_killed(self, _):
        self.client.restart_network_manager(signal.SIGKILL)

    def bus_restarts(self, _):
        self.client.restart_bus()


KINDS = [name for name in vars(Faults) if not name.startswith("_")]


def draw_kinds(rng):
    """Shuffled rounds of all kinds, so that even a short run has each."""
    while True:
        yield from rng.sample(KINDS, len(KINDS))


def replug_disowned(client, at_fault):
    """If it restarts while a device is going up or down, NetworkManager can take what it had set
    there for somebody else's work. Neither it nor the daemon touches that device again."""
    states = client.run("nmcli", "-g", "DEVICE,STATE", "device", check=False).stdout
    for link in DEVICES:
        if link not in at_fault and f"{client.interface(link)}:connected (externally)" in states:
            print(f"NetworkManager disowned {link}")
            client.unplug(link)
            client.plug(link)


def wait_until_online(client, at_fault, when):
    def link_that_works():
        replug_disowned(client, at_fault)
        return client.fetch(timeout_s=1)

    return wait_until(link_that_works, 90, f"the web to work {when}, with {at_fault} at fault")


def routes_of_ours(client):
    """NetworkManager gives these profiles no rule and no table, and its own routes say so."""
    stock = ("proto kernel", "proto dhcp", "proto ra", "lookup local")
    last_rules = ("32766:\tfrom all lookup main", "32767:\tfrom all lookup default")
    return [
        line
        for line in client.routing()
        if " table " in line or not (line in last_rules or any(word in line for word in stock))
    ]


def default_metrics(client):
    return sorted(route["metric"] for route in client.ip("-4", "route", "show", "default"))


@pytest.mark.timeout(120 + 30 * FAULTS)
def test_random_faults_end_online_with_nothing_left_behind(testbed):
    rng = random.Random(SEED)
    bed = testbed(*LINKS)
    client = bed.client
    profiles, metrics = client.saved_profiles(), default_metrics(client)
    daemon = start(client)
    fill_the_link(client)
    faults = Faults(bed, daemon)
    mends = {}
    kinds = Counter()

    for number, kind in zip(range(1, FAULTS + 1), draw_kinds(rng), strict=False):
        link = rng.choice(DEVICES)
        for mended in [link] if link in mends else list(mends)[: max(0, len(mends) - 1)]:
            mends.pop(mended)()
        started_at = time.monotonic()
        if mend := getattr(faults, kind)(link):
            mends[link] = mend
        kinds[kind] += 1
        time.sleep(rng.uniform(0, 1.5))
        over = wait_until_online(client, list(mends), f"after fault {number}, {kind}")
        print(f"{number} {kind} {link}: online over {over}, {time.monotonic() - started_at:.1f} s")
        assert daemon.process.running

    for mend in mends.values():
        mend()
    wait_until_online(client, [], "at the end")
    assert daemon.stop() == 0
    wait_until(lambda: default_metrics(client) == metrics, 90, "NetworkManager's own metrics")
    wait_until(client.fetch, what="the web to work after the stop")
    assert routes_of_ours(client) == []
    assert client.saved_profiles() == profiles
    print(f"seed {SEED}: {dict(kinds)}")
