"""Which of several changes a report names."""

import pytest

from veriproxy.model.topology import Host, Link, Port, Topology
from veriproxy.verify.policy import Policy
from veriproxy.verify.verifier import Verifier


@pytest.mark.parametrize(
    ("changes", "culprit"),
    [
        (["b delete ip", "a port 4 down"], "delete ip"),
        (["b port 1 down", "a port 4 down"], "port 1 down"),
    ],
)
def test_a_port_that_the_path_does_not_use_is_not_blamed(changes, culprit):
    a, b = Port("a", 2), Port("b", 2)
    hosts = (Host("h1", Port("a", 1)), Host("h2", Port("b", 1)), Host("h4", Port("a", 4)))
    verifier = Verifier(Topology({"a": 1, "b": 2}, (Link(a, b), Link(b, a)), hosts), [Policy("blackhole")])
    verifier.load(["a add ip,in_port=1,actions=output:2", "b add ip,in_port=2,actions=output:1"])
    for change in changes:
        verifier.apply(change)
    assert [str(finding.change) for finding in verifier.settle().violations] == [culprit]
