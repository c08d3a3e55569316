"""What the daemon's system tests share. They wait for conditions, and count time in its slots."""

import re

from smartexp3d.lab.testbed import Downloads, LinkSpec, wait_until

SLOW = LinkSpec("slow", 4)
FAST = LinkSpec("fast", 22)
QUICK = {"slot_seconds": 1, "budget": {"unmetered_per_day": "unlimited"}}
ANY_COLD_SWITCH = {"switching": {"cold": "always", "headless": True}}


def start(client, *flags, net_admin=True, **config):
    return client.start_daemon(QUICK | config, *flags, net_admin=net_admin)


def fill_the_link(client):
    return Downloads(client, 500_000, timeout_s=2)


def wait_for_route(client, link, family=4):
    what = f"the IPv{family} route to go to {link}"
    wait_until(lambda: client.link_in_use(family) == link, what=what, interval_s=0.2)


def wait_for_web(client, link):
    """Until a lookup and a new connection work, over that link."""
    wait_until(lambda: client.fetch(timeout_s=1) == link, what=f"the web to work over {link}")


def wait_for_status(daemon, condition, what):
    def fitting_status():
        status = daemon.status()
        return status if condition(status) else None

    return wait_until(fitting_status, what=what, interval_s=0.2)


def wait_for_network(daemon, name, condition=None, **fields):
    """Until that network's entry in the status has those values, and return it."""

    def fitting_entry():
        entry = daemon.network(name)
        if entry and fields.items() <= entry.items() and (not condition or condition(entry)):
            return entry
        return None

    return wait_until(fitting_entry, what=f"{name!r} to show {fields or ''}", interval_s=0.2)


def wait_for_goodput(daemon, name):
    return wait_for_network(daemon, name, lambda entry: entry["goodput_mbps"])["goodput_mbps"]


def wait_for_warning(daemon, code):
    what = f"the warning {code}"
    return wait_until(lambda: warnings(daemon, code), what=what)[0]


def wait_slots(daemon, count):
    last = daemon.status()["slot"] + count
    wait_for_status(daemon, lambda status: status["slot"] >= last, f"{count} slots to pass")


def assert_stays(client, daemon, link, slots=5):
    wait_for_status(daemon, lambda status: status["in_use"] == link, f"{link} to be in use")
    before = switches(daemon)
    wait_slots(daemon, slots)
    assert switches(daemon) == before
    assert client.link_in_use() == link


def switches(daemon):
    """The daemon's own, failed ones included."""
    return [record for record in daemon.records("switch") if record["reason"] != "external"]


def warnings(daemon, code):
    return [record for record in daemon.records("problem") if record["code"] == code]


def configuration(client):
    return client.routing(), resolvers(client), client.saved_profiles()


def resolvers(client):
    """With their priorities. NetworkManager orders equals by which link came up first."""
    listing = client.sh(
        "dbus-send --system --print-reply --dest=org.freedesktop.NetworkManager"
        " /org/freedesktop/NetworkManager/DnsManager org.freedesktop.DBus.Properties.Get"
        " string:org.freedesktop.NetworkManager.DnsManager string:Configuration"
    )
    priorities = re.findall(r'"priority"\s+variant\s+int32 (-?\d+)', listing)
    return sorted(client.dns_servers()), sorted(priorities)


def assert_restored(client, before):
    """NetworkManager takes a moment to put leases and IPv6 routes back after a Reapply."""
    try:
        wait_until(lambda: configuration(client) == before, 30, interval_s=0.3)
    finally:
        assert configuration(client) == before
