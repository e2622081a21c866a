"""Which of several changes a report names."""

import pytest

from veriproxy.model import records
from veriproxy.model.change import Knowledge, KnowledgeChange, Miss, MissChange, parse_change
from veriproxy.model.topology import Host, Link, Port, Topology
from veriproxy.report.text import format_finding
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


def _ring():
    """`a` sends IP on round the ring, and `b` is empty."""
    ends = [(Port("a", 2), Port("b", 3)), (Port("b", 2), Port("a", 3))]
    links = tuple(link for one, other in ends for link in (Link(one, other), Link(other, one)))
    verifier = Verifier(Topology({"a": 1, "b": 2}, links, (Host("h1", Port("a", 1)),)))
    verifier.load(["a add ip,actions=output:2", KnowledgeChange("b", Knowledge.UNSEEN)])
    return verifier


def _read(verifier, *changes):
    """The changes that the certain findings name, after a reading of `b`."""
    found = verifier.apply(*changes, KnowledgeChange("b", Knowledge.KNOWN), force=True).violations
    return [str(finding.change) for finding in (*found, *verifier.settle().violations) if finding.certain]


def test_a_reading_names_the_rule_on_the_path_that_it_brought_in():
    rules = ("b add priority=9,ip,actions=output:2", "b add priority=0,actions=drop")
    assert _read(_ring(), "b port 2 up", *rules) == ["add priority=9,ip actions=output:2"]


def test_a_first_reading_that_brings_no_rule_for_the_packets_blames_no_port_miss_or_group():
    listed = ("b port 3 up", MissChange("b", Miss.DROP), "b group add group_id=1,type=all,bucket=output:2")
    assert _read(_ring(), *listed, "b add arp,actions=drop") == ["tables known"]


def test_a_finding_that_no_one_difference_explains_is_headed_as_found_by_the_reading():
    verifier = _ring()
    verifier.apply(KnowledgeChange("b", Knowledge.KNOWN))
    (finding,) = verifier.settle().violations
    assert format_finding(finding).startswith("VIOLATION  blackhole  found on reading the tables of b\n")


@pytest.mark.parametrize(
    "difference",
    ["delete_strict ip", "port 1 down", "group modify group_id=1,type=all,bucket=actions=output:2"],
)
def test_a_later_reading_names_the_difference_that_it_found(difference):
    verifier = _ring()
    group = "b group add group_id=1,type=all,bucket=output:1"
    assert _read(verifier, "b port 1 up", group, "b add ip,actions=write_actions(group:1)") == []
    assert _read(verifier, f"b {difference}", "b add arp,actions=drop") == [difference]


def test_the_culprit_among_many_records_is_found_without_unpacking_the_rest(monkeypatch):
    verifier = _ring()
    verifier.apply(KnowledgeChange("b", Knowledge.KNOWN))
    lines = ["b add ip,nw_dst=11.0.0.0/8,actions=output:2"]
    lines += [f"b add ip,nw_dst=10.0.0.{host},actions=drop" for host in range(200)]
    packed, unpack, sizes = verifier._network.pack(map(parse_change, lines)), records.unpack, []
    monkeypatch.setattr(records, "unpack", lambda some, name: sizes.append(len(some)) or unpack(some, name))
    (finding,) = verifier._transact(packed, (), True, True, None).violations
    assert finding.change == parse_change(lines[0])
    assert 0 < sum(sizes) < len(packed) / 20


def test_a_standing_violation_stops_naming_its_change_once_it_has_another_cause():
    verifier = _ring()
    _read(verifier, "b port 1 up", "b add ip,actions=output:1")

    def standing_after(change):
        verifier.apply(change)
        verifier.settle()
        return [(one.message, one.change and str(one.change)) for one in verifier.violations]

    assert standing_after("b port 1 down") == [("packets are lost: port b:1 is down", "port 1 down")]
    assert standing_after("b add arp,actions=drop")[0][1] == "port 1 down"
    assert standing_after("b delete ip") == [("packets are lost: no rule on b matches them", None)]
