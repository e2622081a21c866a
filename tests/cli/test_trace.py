"""`veriproxy trace`."""

import pytest

from tests.cli.running import TRACES, run, run_json, write_files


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


def test_what_lies_under_an_mpls_label_is_in_the_example_and_can_be_traced(tmp_path):
    files = {
        "s1.flows": "mpls,mpls_label=5,mpls_bos=1,in_port=1 actions=pop_mpls:0x800,2\nin_port=2 actions=drop",
        "s2.flows": "priority=2,udp,tp_dst=53 actions=dec_ttl,output:2\npriority=1 actions=output:1",
        "veriproxy.yaml": "links: [[s1:2, s2:2]]",
    }
    [violation] = run_json("check", write_files(tmp_path, files))[1]["violations"]
    assert violation["packets"] == [
        {"match": "mpls,mpls_label=5,mpls_bos=1,nw_proto=17,tp_dst=53", "except": []}
    ]
    assert ends(tmp_path, "s1:1", violation["example"]) == [("blackhole", "s2", None)]
