"""The one interface between the daemon and whatever manages the machine's networks."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from smartexp3d.problems import Problem


class Kind(StrEnum):
    WIFI = "wifi"
    ETHERNET = "ethernet"
    TETHER = "tether"
    BLUETOOTH = "bluetooth"
    MODEM = "modem"


class State(StrEnum):
    IN_USE = "in-use"
    STANDBY = "standby"
    CONNECTING = "connecting"
    COLD = "cold"


@dataclass(frozen=True, slots=True)
class Skip:
    """Why a network must be left alone, and what its owner can do about that."""

    reason: str
    fix: str = ""


@dataclass(frozen=True, slots=True)
class Network:
    """A saved profile on a device that is up, or that could be brought up here and now."""

    id: str  # outlives interface names, MACs and automatic profile UUIDs
    name: str
    kind: Kind
    device: str  # networks with the same device exclude each other
    state: State
    ip_interface: str = ""  # where packets go while it is up; a modem's differs from `device`
    ssid: str | None = None
    autoconnect: bool = True
    priority: int = 0  # NetworkManager's own preference: higher is better
    metered: bool = False
    secured: bool = True
    signal_percent: int | None = None
    addresses: tuple[str, ...] = ()  # with prefix lengths
    dns_servers: tuple[str, ...] = ()
    skip: Skip | None = None
    irreplaceable: bool = False  # up now, but we could not bring it up again: never displace it

    @property
    def is_up(self) -> bool:
        return self.state in (State.IN_USE, State.STANDBY)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The networks at one moment. The kernel's routes, not our wishes, say which is in use."""

    networks: tuple[Network, ...] = ()
    connected: bool = True  # False while NetworkManager or its bus is away
    vpn: str | None = None  # the interface of a tunnel that carries all traffic
    keeps_connections: bool = True  # whether open connections survive a standby switch
    problems: tuple[Problem, ...] = ()


@dataclass(frozen=True, slots=True)
class Changed:
    """There is a new snapshot."""


@dataclass(frozen=True, slots=True)
class UserChose:
    """Somebody other than us, and other than autoconnect, activated a network."""

    network_id: str


@dataclass(frozen=True, slots=True)
class Sleeping:
    """The machine is about to suspend, or has just resumed."""

    asleep: bool


Event = Changed | UserChose | Sleeping


class SwitchError(Exception):
    """A network could not be brought up or did not win the route. The text says why."""


class Networks(Protocol):
    """Calls that change something raise SwitchError, or ProblemError if they are not permitted.

    When one returns or raises, `snapshot` already shows its effect.
    """

    async def start(self, listener: Callable[[Event], None]) -> None:
        """Connect, clean up after a crash and follow changes. Raises ProblemError."""

    def snapshot(self) -> Snapshot:
        """The latest state, without I/O. The same object until something changes."""

    async def bring_up(self, network_id: str, timeout_s: float, *, hurried: bool = False) -> None:
        """Activate a cold network. On failure, put back the one that it displaced.

        Traffic that is on another device stays there. `hurried` says that the user is offline
        meanwhile, and so an access point gets only a few seconds to give a lease.
        """

    async def use(self, network_id: str, *, urgent: bool = False) -> None:
        """Move new traffic to a network that is up, and confirm that with the kernel.

        `urgent` says that the link we leave is dead or forbidden, so DNS must follow at once.
        """

    async def release(self) -> None:
        """Give the choice of route back to NetworkManager."""

    async def reset_connections(self, network_id: str) -> None:
        """Make internet connections on that network fail now. Its LAN is left alone."""

    async def scan(self) -> None:
        """Have every radio that is on look for access points, and wait until they are done."""

    def seconds_since_scan(self, network_id: str) -> float | None:
        """Since that network's radio last ended a scan, whoever asked for it. 0 during one."""

    async def on_battery(self) -> bool: ...

    async def local_user_present(self) -> bool: ...

    async def close(self) -> None:
        """Undo everything that we changed."""
