"""The short ways to a Verifier, used only through the public names."""

import pytest

from tests.support import ROOT
from veriproxy import (
    Fate,
    Host,
    InputError,
    Link,
    Policy,
    Port,
    build_topology,
    describe,
    verifier_from_config,
    verifier_from_snapshot,
)

RING = ROOT / "traces" / "ring"


def test_a_topology_has_two_way_links_and_every_switch_that_is_named():
    hosts = {"h1": "s1:1", "h3": ("s3:LOCAL", "10.0.0.3")}
    topology = build_topology([("s1:2", "s2:1"), ("s2:1", "s1:2")], hosts, switches=["s0"])
    assert list(topology.switches) == ["s0", "s1", "s2", "s3"]
    assert topology.links == (Link(Port("s1", 2), Port("s2", 1)), Link(Port("s2", 1), Port("s1", 2)))
    assert topology.hosts == (Host("h1", Port("s1", 1)), Host("h3", Port("s3", 0xFFFFFFFE), "10.0.0.3"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"links": ("s1:2", "s2:1")}, "a link is a pair of ports"),
        ({"links": [("s1", "s2")]}, "write SWITCH:PORT"),
        ({"links": [("s1:eth0", "s2:1")]}, "s1:eth0 has no port number"),
        ({"links": [("s1:1", "s1:1")]}, "both ends of a link are s1:1"),
        ({"links": [("s 1:1", "s2:1")]}, "can't name a switch"),
        ({"links": [("s1:1", "s2:1")], "hosts": {"h1": "s1:1"}}, "the host h1: s1:1 is linked to s2:1"),
        ({"hosts": {"h1": ("s1:1", "10.0.0.256")}}, "the host h1: '10.0.0.256'"),
        ({"hosts": {"h1": {"at": "s1:1"}}}, "the host h1: expected a port"),
        ({"hosts": {"s1": "s1:1"}}, "a switch has this name too"),
        ({"switches": "s1"}, "expected a list of names"),
    ],
)
def test_a_bad_topology_is_refused_with_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        build_topology(**arguments)


def test_a_configuration_gives_its_network_policies_and_table_miss(tmp_path):
    path = tmp_path / "veriproxy.yaml"
    path.write_text("links: [[a:1, a:2]]\ntable_miss: controller\ninvariants: [{check: loop, action: block}]")
    verifier = verifier_from_config(str(path))
    assert [outcome.fate for outcome in verifier.trace(Port("a", 1), "ip")] == [Fate.CONTROLLER]
    assert verifier.apply("a ip,actions=output:1").blocked
    assert not verifier_from_config(path, []).apply("a ip,actions=output:1").violations


@pytest.mark.parametrize("read", [verifier_from_config, verifier_from_snapshot])
def test_a_missing_file_is_an_input_error(read, tmp_path):
    with pytest.raises(InputError, match="absent"):
        read(tmp_path / "absent")


def test_a_snapshot_comes_checked_and_can_be_repaired():
    verifier = verifier_from_snapshot(RING, [Policy("loop")])
    [loop] = verifier.violations
    assert describe(loop).startswith("VIOLATION  loop\n")
    assert describe(verifier.trace("h1", loop.example)[0]).startswith("LOOP  at ")
    repair = verifier.apply("s3 priority=20,ip,nw_dst=10.0.3.0/24,actions=output:1")
    assert describe(repair).startswith("RESOLVED  loop")
    assert describe(verifier.settle()) == ""


def test_changes_to_a_snapshot_may_use_its_port_names(tmp_path):
    (tmp_path / "br0.flows").write_text('in_port="eth0",ip actions=output:"eth1"\n')
    verifier = verifier_from_snapshot(tmp_path)
    verifier.apply("br0 in_port=eth1,ip,actions=output:eth0")
    [there], [back] = verifier.trace("br0:eth0", "ip"), verifier.trace("br0:eth1", "ip")
    assert (there.port, back.port) == (back.hops[0].in_port, there.hops[0].in_port)
