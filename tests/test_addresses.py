import pytest

from smartexp3d.addresses import Lan, parse_address

LAN = Lan(["198.51.100.7/26", "2001:db8:1::7/64"])


@pytest.mark.parametrize(
    "peer",
    [
        "198.51.100.2",
        "[2001:db8:1::2]",
        "10.1.2.3",
        "[::ffff:192.168.1.9]",
        "[fe80::1]%eth0",
        "fd00::1",
    ],
)
def test_local_peers(peer):
    assert parse_address(peer) in LAN


@pytest.mark.parametrize("peer", ["198.51.100.70", "203.0.113.1", "2001:db8:2::1", "172.32.0.1"])
def test_distant_peers(peer):
    assert parse_address(peer) not in LAN
