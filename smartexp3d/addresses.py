"""Telling the local network from the internet."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_interface, ip_network

Address = IPv4Address | IPv6Address

# Not `is_private`, which takes in the documentation ranges too.
_LOCAL_RANGES = tuple(
    map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"))
)


def parse_address(text: str) -> Address:
    """An address as `ss` and `ip` print it: perhaps bracketed, scoped or IPv4-mapped."""
    address = ip_address(text.partition("%")[0].strip("[]"))
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address


class Lan:
    """`peer in Lan(addresses)`, for a link's own addresses with their prefix lengths."""

    def __init__(self, addresses: Iterable[str]) -> None:
        self._ranges = (*_LOCAL_RANGES, *(ip_interface(text).network for text in addresses))

    def __contains__(self, peer: Address) -> bool:
        return peer.is_link_local or peer.is_multicast or any(peer in net for net in self._ranges)
