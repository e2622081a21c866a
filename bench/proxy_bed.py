"""One way set up for an experiment: the peers, what stands between them, and the proof that it verifies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bench.common import BenchError, Settings
from bench.proxy_peers import Peers
from bench.proxy_routes import IN_PORT, Prefix, Routing
from bench.proxy_ways import Middle, Way, start
from veriproxy.lab.workspace import Workspace

_EPERM = (5, 4)


@dataclass(frozen=True, slots=True)
class Bed:
    routing: Routing
    peers: Peers
    middle: Middle

    def prove_verified(self, prefix: Prefix) -> None:
        """Two rules bounce a routed prefix on a link. The proxy must refuse that above its routes.

        It must allow it below them, which it can only do if those routes are in its model.
        """
        if self.middle.way is not Way.PROXY:
            return
        link = self.routing.topology.links[0]
        ends = [self.routing.ids[port.switch] for port in (link.source, link.target)]
        for priority, wanted in ((1, []), (1000, [_EPERM])):
            for end in ends:
                self.peers.exchange({end: prefix.flow_mod(IN_PORT, priority)})
            errors, self.peers.errors = self.peers.errors, []
            if errors != wanted:
                raise BenchError(f"a loop at priority {priority} got the errors {errors}, not {wanted}")
            self.peers.deliver(dict.fromkeys(ends, prefix.flow_mod(None, priority)))
        self.middle.wait_for_block()


@contextmanager
def simulated(way: Way, routing: Routing, settings: Settings, **keys: object) -> Iterator[Bed]:
    """With switches that keep no rules, so the proxy reads them only as they connect."""
    with Workspace() as workspace, Peers() as peers:
        middle = start(
            way, workspace, peers.port, routing.topology, settings, audit={"tables": "off"}, **keys
        )
        peers.dial(middle.port, routing.ports())
        yield Bed(routing, peers, middle)
