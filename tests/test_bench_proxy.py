"""The proxy's benchmarks run, and give no figure for a proxy that doesn't verify. No time is looked at."""

import pytest

from bench.__main__ import EXPERIMENTS, PROXY
from bench.common import BenchError, Settings
from bench.proxy_bed import simulated
from bench.proxy_routes import Routing, tree
from bench.proxy_ways import Way, ratio, take_turns
from tests.support import unavailable
from veriproxy.lab.errors import LabError
from veriproxy.lab.netns import Namespaces

TINY = Settings(scale=0.001, rounds=1, patience=60, peer=(), ribs=(), updates=None)


@pytest.mark.usefixtures("ovs_installed")
@pytest.mark.parametrize("name", PROXY)
def test_an_experiment_runs_at_a_tiny_size(name):
    if name == "proxy-tcp":
        try:
            Namespaces.check()
        except LabError as error:
            unavailable(str(error))
    table = EXPERIMENTS[name](TINY)
    assert {len(row) for row in table.rows} == {len(table.columns)}
    assert all(target.status.endswith("on part of the workload") for target in table.targets)


def test_the_proof_of_verification_fails_if_the_routes_are_not_in_the_model():
    routing = Routing(tree(3))
    routed, unrouted = routing.prefixes(2)
    with simulated(Way.PROXY, routing, TINY) as bed:
        bed.peers.deliver(routing.adds([routed]))
        bed.prove_verified(routed)
        with pytest.raises(BenchError, match="a loop at priority 1 got the errors"):
            bed.prove_verified(unrouted)


def test_rounds_rotate_and_are_compared_one_by_one():
    order, clock = [], iter([1, 2, 20, 10, 100, 900])
    figures = take_turns(3, "ab", lambda case: order.append(case) or next(clock))
    assert "".join(order) == "abbaab"
    assert ratio(figures, "b", "a") == 2
