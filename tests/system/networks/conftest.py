import pytest

from smartexp3d.lab.bench.remote_networks import RemoteNetworks
from smartexp3d.lab.testbed import LinkSpec, wait_until


class Backend(RemoteNetworks):
    def states(self):
        return {name: network["state"] for name, network in self.networks().items()}

    def skips(self):
        networks = self.networks().items()
        return {name: network["skip"]["reason"] for name, network in networks if network["skip"]}

    def codes(self):
        return [problem[0] for problem in self.snapshot()["problems"]]

    def choices(self):
        return [event["network_id"] for event in self.events("UserChose")]

    def wait_for(self, **states):
        wait_until(lambda: self.states() == states, what=f"the states {states}")


@pytest.fixture
def client_with(testbed):
    """`client_with("a", LinkSpec("b", ...))` builds a testbed and returns its client."""

    def build(*links, **options):
        specs = (LinkSpec(link) if isinstance(link, str) else link for link in links)
        return testbed(*specs, probe_server=False, **options).client

    return build


@pytest.fixture
def start():
    """`start(client)` runs the backend there. Anything that it prints on stderr fails the test."""
    backends = []

    def start(client, **options):
        backends.append(Backend(client, **options))
        return backends[-1]

    yield start
    assert "".join(backend.complaints() for backend in backends) == ""


@pytest.fixture
def reapplies():
    """`reapplies(client)` counts the changes that NetworkManager was asked to reapply."""

    def watch(client):
        match = "type='method_call',member='Reapply'"
        monitor = client.spawn("dbus-monitor", "--system", "--profile", match)
        monitor.wait_until_ready(lambda: "NameLost" in monitor.output())
        return lambda: monitor.output().count("\tReapply")

    return watch
