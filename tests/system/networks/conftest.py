import pytest

from smartexp3d.lab.bench.remote_networks import RemoteNetworks
from smartexp3d.lab.testbed import LinkSpec


@pytest.fixture
def client_with(testbed):
    """`client_with("a", LinkSpec("b", ...))` builds a testbed and returns its client."""

    def build(*links, **options):
        specs = (LinkSpec(link) if isinstance(link, str) else link for link in links)
        return testbed(*specs, probe_server=False, **options).client

    return build


@pytest.fixture
def start():
    """`start(client)` runs the backend there. Whatever it printed on stderr fails the test."""
    backends = []

    def start(client, **options):
        backends.append(RemoteNetworks(client, **options))
        return backends[-1]

    yield start
    assert [backend.complaints() for backend in backends if backend.complaints()] == []
