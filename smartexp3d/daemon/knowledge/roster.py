"""The candidates, kept in step with NetworkManager's snapshots and the config."""

from smartexp3d.config.schema import Selection
from smartexp3d.daemon.knowledge.candidate import Candidate
from smartexp3d.daemon.knowledge.selection import apply_config
from smartexp3d.daemon.knowledge.state import Memory, State
from smartexp3d.networks.model import Snapshot

# A network that blinks keeps its back-offs, and does not reset the learner.
_ABSENT_KEPT_S = 150.0


class Roster:
    def __init__(self, state: State) -> None:
        self._state = state
        self._selection = Selection()
        self.snapshot = Snapshot()
        self.known: dict[str, Candidate] = {}  # the lately absent too
        self.present: list[Candidate] = []
        self.managed: list[Candidate] = []  # present and not skipped
        self.up: list[Candidate] = []  # the skipped too
        self.in_use: Candidate | None = None

    def update(self, snapshot: Snapshot, selection: Selection, now_s: float) -> bool:
        """Returns whether anything was new."""
        if snapshot is self.snapshot and selection is self._selection:
            return False
        self.snapshot, self._selection = snapshot, selection
        was_up = set(self.up)
        for candidate in self.present:
            candidate.present, candidate.memory.seen_s = False, now_s
        self.present = []
        for network in snapshot.networks:
            terms = apply_config(network, selection)
            memory = self._state.networks.setdefault(network.id, Memory())
            memory.name, memory.seen_s = network.name, now_s
            candidate = self.known.setdefault(network.id, Candidate(network, terms, memory))
            candidate.network, candidate.terms, candidate.present = network, terms, True
            self.present.append(candidate)
        self.managed = [c for c in self.present if c.terms.skip is None]
        self.up = [c for c in self.present if c.is_up]
        self.in_use = next((c for c in self.up if c.in_use), None)

        for candidate in set(self.up) - was_up:
            candidate.start_afresh()
        for candidate in was_up - set(self.up):
            candidate.memory.usage.interface = ""
            candidate.received_total_bytes = None
            # One that is still listed was taken down on purpose.
            if not candidate.present and snapshot.connected:
                candidate.drops_s.append(now_s)
        return True

    def tidy(self, now_s: float) -> None:
        for candidate in list(self.known.values()):
            if candidate.present:
                candidate.memory.seen_s = now_s
            elif now_s - candidate.memory.seen_s > _ABSENT_KEPT_S:
                del self.known[candidate.id]

    def name_of(self, network_id: str | None) -> str | None:
        memory = self._state.networks.get(network_id or "")
        return None if memory is None else memory.name

    def occupant(self, candidate: Candidate) -> Candidate | None:
        """The network that bringing this one up would displace."""
        device = candidate.network.device
        return next((c for c in self.up if c.network.device == device and c is not candidate), None)
