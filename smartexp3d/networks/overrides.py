"""Changing a link's route metric with Reapply, and taking that back. No profile is written."""

from collections.abc import Collection
from typing import Any

from dbus_fast import Variant

from smartexp3d.networks import findings
from smartexp3d.networks.bus import DEVICE, Bus, BusError
from smartexp3d.networks.devices import Device
from smartexp3d.networks.kernel import MAIN_TABLE, Kernel, Route
from smartexp3d.networks.ranking import PENALTY, is_our_metric
from smartexp3d.problems import ProblemError

Settings = dict[str, dict[str, Any]]

# In the applied connection, which lives only in NetworkManager's memory. It holds the metrics that
# we replaced, so that a later process can put them back.
_MARKER = "smartexp3d.route-metrics"
_IP_SETTINGS = ("ipv4", "ipv6")
_PRESERVE_EXTERNAL_IP = 0x1


async def set_metric(bus: Bus, device: Device, metric: int | None) -> bool:
    """None restores the link's own metrics. Returns whether that took a Reapply.

    Raises BusError, or ProblemError if it is not permitted.
    """
    settings, version = await bus.call(device.path, DEVICE, "GetAppliedConnection", "u", 0)
    if not edit_metrics(settings, metric):
        return False
    await _reapply(bus, device, settings, version, _PRESERVE_EXTERNAL_IP)
    return True


async def prune_routes(bus: Bus, device: Device) -> None:
    """Have NetworkManager drop every route and address on a device that it does not know."""
    await _reapply(bus, device, {}, 0, 0)


def edit_metrics(settings: Settings, metric: int | None) -> bool:
    """Change applied settings in place. Returns whether there is anything to reapply."""
    user_data = dict(settings["user"]["data"].value) if "data" in settings.get("user", {}) else {}
    marker = user_data.pop(_MARKER, None)
    if marker is None and metric is None:
        return False
    current = [
        settings.get(name, {}).get("route-metric", Variant("x", -1)).value for name in _IP_SETTINGS
    ]
    # A metric that somebody has set since ours is now the link's own.
    own = [
        int(saved) if is_our_metric(now) else now
        for saved, now in zip(marker.split() if marker else current, current, strict=True)
    ]
    wanted = own if metric is None else [metric] * len(own)
    if metric is not None:
        if wanted == current:
            return False
        user_data[_MARKER] = " ".join(map(str, own))
    settings.pop("user", None)
    if user_data:
        settings["user"] = {"data": Variant("a{ss}", user_data)}
    for name, value in zip(_IP_SETTINGS, wanted, strict=True):
        if ip := settings.get(name):
            ip["route-metric"] = Variant("x", value)
            # These old forms would override route-data and address-data, and say less.
            ip.pop("routes", None)
            ip.pop("addresses", None)
    return True


def shows_our_metric(kernel: Kernel, interfaces: Collection[str]) -> bool:
    return any(
        route.interface in interfaces and route.is_default and is_our_metric(route.metric)
        for route in kernel.routes
    )


def leftover_routes(kernel: Kernel, device: Device) -> list[Route]:
    """Routes with our metric that a restarted NetworkManager has added again with its own."""
    if device.activation is None:
        return []
    own_metrics = device.activation.offer.profile.route_metrics
    routes = [
        route
        for route in kernel.routes
        if route.interface == device.ip_interface and route.table == MAIN_TABLE
    ]
    renewed = {
        (route.to, route.gateway, route.protocol)
        for route in routes
        if not is_our_metric(route.metric)
    }
    return [
        route
        for route in routes
        if is_our_metric(route.metric)
        and route.metric % PENALTY not in own_metrics
        and (route.to, route.gateway, route.protocol) in renewed
    ]


async def _reapply(bus: Bus, device: Device, settings: Settings, version: int, flags: int) -> None:
    try:
        await bus.call(device.path, DEVICE, "Reapply", "a{sa{sv}}tu", settings, version, flags)
    except BusError as error:
        if error.is_denial:
            raise ProblemError(findings.denied("change a link's route metric")) from None
        raise
