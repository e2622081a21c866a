"""`veriproxy trace`."""

import pytest

from tests.cli.running import TRACES, run, run_json


def ends(*arguments):
    status, report = run_json("trace", *arguments)
    assert status == 0
    return [(outcome["fate"], outcome["switch"], outcome["port"]) for outcome in report["outcomes"]]


def test_a_packet_is_followed_hop_by_hop_and_rule_by_rule():
    _, report = run_json("trace", TRACES / "failover", "s1:1", "ip,nw_dst=10.0.0.2")
    [outcome] = report["outcomes"]
    assert [(hop["switch"], hop["in_port"], hop["out_port"]) for hop in outcome["hops"]] == [
        ("s1", 1, 3),
        ("s3", 2, 3),
        ("s2", 3, 1),
    ]
    assert outcome["hops"][0]["rules"] == ["priority=10,ip,nw_dst=10.0.0.2 actions=group:1"]


@pytest.mark.parametrize("place", ["alice", "left:desk1"])
def test_a_host_or_a_port_name_is_a_place(place):
    assert ends(TRACES / "vlans", place, "arp") == [("exit", "right", "desk1")]


def test_the_example_of_a_violation_meets_that_fate():
    [loop] = run_json("check", TRACES / "ring")[1]["violations"]
    assert [fate for fate, _, _ in ends(TRACES / "ring", "h1", loop["example"])] == ["loop"]


def test_text_and_graph_show_port_names():
    assert "3(to-s3)" in run("trace", TRACES / "failover", "client", "ip,nw_dst=10.0.0.2").stdout
    graph = run("trace", TRACES / "vlans", "alice", "arp", "--dot").stdout
    assert graph.startswith("digraph") and "exit at right:desk1" in graph and "5000" not in graph


def test_faucets_tutorial_floods_within_the_vlan(data):
    outcomes = ends(data / "flows/faucet-ovs-tutorial.names-nostats.flows", "p1", "dl_dst=ff:ff:ff:ff:ff:ff")
    assert sorted(port for fate, _, port in outcomes if fate == "exit") == ["p2", "p3"]
    assert "controller" in [fate for fate, _, _ in outcomes]


@pytest.mark.parametrize(
    ("example", "place", "packet", "message"),
    [
        ("vlans", "alise", "ip", 'nor a host (did you mean "alice"?)'),
        ("vlans", "lift:desk1", "ip", 'no switch is named "lift" (did you mean "left"?)'),
        ("vlans", "left:desk2", "ip", 'no port named "desk2" (did you mean "desk1"?)'),
        ("vlans", "left:1", "ip", "use the port's name"),
        ("failover", "s1:9", "ip", "s1 has no port 9"),
        ("ring", "h1", "tp_dst=80", "PACKET: "),
        ("ring", "h1", "in_port=2", "PACKET: its in_port is not h1"),
    ],
)
def test_a_bad_place_or_packet_is_refused(example, place, packet, message):
    result = run("trace", TRACES / example, place, packet)
    assert result.exit_code == 2 and message in result.stderr
