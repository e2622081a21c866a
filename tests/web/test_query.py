"""What a search of a table finds, for the things that an operator types."""

import pytest

from veriproxy import Topology, Verifier
from veriproxy.errors import InputError
from veriproxy.verify.browse import Search
from veriproxy.web.query import parse_search

RULES = {  # by priority
    1: "actions=controller:128",
    2: "ip,nw_dst=10.0.0.0/8 actions=goto_table:4",
    3: "ip,nw_dst=10.0.3.0/24 actions=dec_ttl,output:2",
    4: "ip,nw_src=10.0.3.1 actions=drop",
    5: "arp,arp_tpa=10.0.3.1 actions=output:3",
    6: "tcp,tp_dst=22 actions=drop",
    7: "udp,tp_dst=22 actions=enqueue:2:1",
    8: "cookie=0x15,table=4,dl_src=00:00:00:00:00:01 actions=group:1",
    9: "table=4,ipv6,ipv6_dst=2001:db8::/32 actions=write_actions(pop_vlan,output:3)",
    10: "in_port=3,ip,nw_dst=10.1.0.0/16 actions=set_field:10.0.3.1->ip_dst,in_port",
}


@pytest.fixture(scope="module")
def verifier():
    verifier = Verifier(Topology({"s1": 1}), ())
    verifier.load(f"s1 add priority={priority},{rule}" for priority, rule in RULES.items())
    return verifier


@pytest.mark.parametrize(
    ("text", "priorities"),
    [
        ("", set(RULES)),
        ("10.0.3.1", {2, 3, 4, 5}),
        ("10.1", {2, 10}),
        ("10.0.3. output:2", {3}),
        ("nw_dst=10.0.3.7", {2, 3}),
        ("TCP, tp_dst=22", {6}),
        ("tp_dst=22", {6, 7}),
        ("00:00:00:00:00:01", {8}),
        ("2001:db8::1", {9}),
        ("table=4", {8, 9}),
        ("priority=3", {3}),
        ("cookie=0x15", {8}),
        ("cookie=0x5/0xf", {8}),
        ("in_port=3", {10}),
        ("output:2", {3, 7}),
        ("out_port=3", {5, 9}),
        ("out_group=1", {8}),
        ("group:1", {8}),
        ("controller", {1}),
        ("drop", {4, 6}),
        ("ip actions=drop", {4, 6}),
        ("pop_vlan", {9}),
        ("goto_table:4", {2}),
        ("goto_table:5", set()),
    ],
)
def test_a_search_finds_the_rules_that_fit_all_its_parts(verifier, text, priorities):
    assert {rule.priority for rule in found(verifier, text)} == priorities


def test_a_pasted_rule_finds_itself(verifier):
    for rule in verifier.rules("s1"):
        assert found(verifier, f" duration=3.5s, n_packets=7, {rule}") == [rule]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nw_dts=10.0.0.1", 'did you mean "nw_dst"'),
        ("10.0.0.1 10.0.0.2", "with two addresses, name their fields"),
        ("10.0.0.300", "10.0.0.300"),
        ("table=999", "999"),
        ("actions=outptu:1", "outptu"),
    ],
)
def test_a_bad_search_says_what_is_wrong(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_search("s1", text)


def found(verifier, text):
    search = Search(verifier, parse_search("s1", text), b"", 100)
    assert not search.step()
    return search.rules()
