"""One network, with all that the daemon knows of it now. Times are on the steady clock."""

from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf

from smartexp3d.daemon.knowledge.selection import Terms
from smartexp3d.daemon.knowledge.state import Memory
from smartexp3d.measure.load import Load, Traffic
from smartexp3d.measure.model import Check, Download, Link
from smartexp3d.networks.model import Network, State

_FLAPS = 3
_FLAP_WINDOW_S = 60.0
_FLAP_CALM_S = 120.0


class Health(StrEnum):
    UNKNOWN = "unknown"
    ALIVE = "alive"
    DEAD = "dead"
    PORTAL = "sign-in-needed"


@dataclass(slots=True)
class Backoff:
    """A wait that doubles with each failure, and starts over after a long calm."""

    first: float
    longest: float
    failed_s: float = -inf
    until_s: float = -inf
    _wait: float = 0.0

    def fail(self, now_s: float, unit_s: float) -> None:
        if now_s - self.until_s > 2 * self.longest * unit_s:
            self._wait = 0.0
        self._wait = min(max(2 * self._wait, self.first), self.longest)
        self.failed_s, self.until_s = now_s, now_s + self._wait * unit_s

    def clear(self) -> None:
        self.until_s = -inf

    def active(self, now_s: float) -> bool:
        return now_s < self.until_s


@dataclass(slots=True, eq=False)
class Candidate:
    network: Network
    terms: Terms
    memory: Memory
    present: bool = True

    health: Health = Health.UNKNOWN
    died_s: float = -inf
    reset_s: float = -inf  # when we last made its connections fail
    checked_s: float = -inf
    verified_s: float = -inf  # when we last made sure that no portal answers for the server
    host_answers: bool = True
    has_worked: bool = False  # since it came up: for the real server, or for the tunnel
    rtts_ms: deque[float] = field(default_factory=lambda: deque(maxlen=30))
    quality: Check | None = None  # from many handshakes, before a move for speed
    vetted_s: float = -inf
    drops_s: deque[float] = field(default_factory=lambda: deque(maxlen=_FLAPS))

    arrived: bool = True  # not measured since it appeared or recovered
    probed_s: float = -inf
    probing: int = 0
    failed_download: Download | None = None
    switch_error: str | None = None
    used_s: float = -inf

    # Waits, in slots.
    rejoin: Backoff = field(default_factory=lambda: Backoff(4, 120))  # it failed while cold
    recheck: Backoff = field(default_factory=lambda: Backoff(1, 8))  # dead, or behind a portal
    probation: Backoff = field(default_factory=lambda: Backoff(1, 64))  # back from the dead
    condemned: Backoff = field(default_factory=lambda: Backoff(40, 960))  # if it cannot be checked
    revet: Backoff = field(default_factory=lambda: Backoff(4, 240))  # too slow or lossy for calls
    redownload: Backoff = field(default_factory=lambda: Backoff(2, 240))

    traffic: Traffic = field(default_factory=Traffic)
    load: Load = field(default_factory=Load)
    lan_heavy: bool = False
    flows_read_at_bytes: int | None = None

    unbilled_bytes: int = 0  # on the wire, less those of probes: the user's own
    # Wire bytes since the last slot record.
    unlogged_received_bytes: int = 0
    unlogged_link_bytes: int = 0
    unlogged_probe_bytes: int = 0
    received_total_bytes: int | None = None

    @property
    def id(self) -> str:
        return self.network.id

    @property
    def name(self) -> str:
        return self.network.name

    @property
    def is_up(self) -> bool:
        return self.present and self.network.is_up

    @property
    def in_use(self) -> bool:
        return self.present and self.network.state is State.IN_USE

    @property
    def is_broken(self) -> bool:
        return self.health in (Health.DEAD, Health.PORTAL)

    @property
    def link(self) -> Link:
        network = self.network
        return Link(network.ip_interface or network.device, network.addresses, network.dns_servers)

    @property
    def base_rtt_ms(self) -> float | None:
        return min(self.rtts_ms, default=None)

    def is_flapping(self, now_s: float) -> bool:
        drops = self.drops_s
        return (
            len(drops) == _FLAPS
            and drops[-1] - drops[0] <= _FLAP_WINDOW_S
            and now_s - drops[-1] < _FLAP_CALM_S
        )

    def set_health(self, health: Health, now_s: float, slot_s: float) -> None:
        was_broken = self.is_broken
        self.health = health
        self.memory.fled &= health is not Health.ALIVE
        if self.is_broken:
            self.recheck.fail(now_s, slot_s)
            self.arrived = True
            if not was_broken:
                self.died_s = now_s
                self.condemned.fail(now_s, slot_s)
        elif was_broken:
            self.recheck.clear()
            self.redownload.clear()
            self.probation.fail(now_s, slot_s)

    def start_afresh(self) -> None:
        """It has just come up, or the machine has woken: what we knew of the link is void."""
        self.health = Health.UNKNOWN
        self.checked_s = self.verified_s = self.vetted_s = -inf
        self.host_answers = self.arrived = True
        self.has_worked, self.quality = False, None
        self.rtts_ms.clear()
        self.traffic.restart()
        self.load, self.lan_heavy, self.flows_read_at_bytes = Load(), False, None
