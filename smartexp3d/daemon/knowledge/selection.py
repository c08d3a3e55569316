"""What the config says about one network."""

from dataclasses import dataclass

from smartexp3d.config.schema import Match, Selection, Use
from smartexp3d.networks.model import Network, Skip


@dataclass(frozen=True, slots=True)
class Terms:
    skip: Skip | None
    use: Use
    metered: bool
    monthly_cap_bytes: int | None
    billing_day: int


def apply_config(network: Network, selection: Selection) -> Terms:
    def fits(match: Match) -> bool:
        return any(
            match.fits(name=network.name, ssid=network.ssid, interface=interface, kind=network.kind)
            for interface in (network.device, network.ip_interface or network.device)
        )

    skip = network.skip
    if any(map(fits, selection.exclude)):
        skip = Skip("the config excludes it", "Take it out of networks.exclude.")
    elif skip is None and not network.autoconnect and not any(map(fits, selection.include)):
        skip = Skip("its autoconnect is off", "Turn that on, or add it to networks.include.")

    use, metered, monthly_cap_bytes, billing_day = Use.ALLOW, network.metered, None, 1
    for rule in selection.rules:
        if fits(rule.match):
            use = rule.use or use
            billing_day = rule.billing_day or billing_day
            if rule.metered is not None:
                metered = rule.metered
            if rule.monthly_cap_bytes is not None:
                monthly_cap_bytes = rule.monthly_cap_bytes
    return Terms(skip, use, metered, monthly_cap_bytes, billing_day)
