"""The JSON of a network and of findings that are too long to hand out whole."""

from veriproxy import Link, Port, Topology, Verifier
from veriproxy.model.change import LinkChange
from veriproxy.web import shapes


def test_a_link_that_the_configuration_lacks_is_discovered_and_may_be_one_way():
    ends = Port("s1", 1), Port("s2", 1)
    topology = Topology({"s1": 1, "s2": 2}, (Link(*ends), Link(*ends[::-1])))
    verifier = Verifier(topology, ())
    verifier.load(["s1 port 2 up", "s2 port 2 up", LinkChange(Link(Port("s2", 2), Port("s1", 2)))])
    assert shapes.network_json(verifier, topology, {})["links"] == [
        {"ports": ["s1:1", "s2:1"], "one_way": False, "up": True, "discovered": False},
        {"ports": ["s2:2", "s1:2"], "one_way": True, "up": True, "discovered": True},
    ]


def test_what_is_cut_short_says_so(monkeypatch):
    ends = Port("s1", 1), Port("s2", 1)
    verifier = Verifier(Topology({"s1": 1, "s2": 2}, (Link(*ends), Link(*ends[::-1]))))
    verifier.load(["s1 add actions=in_port", "s2 add actions=in_port"])
    [loop], outcomes = verifier.violations, verifier.trace(ends[0], "ip")
    assert not shapes.violation_json(loop)["truncated"] and not shapes.trace_json(outcomes)["truncated"]
    monkeypatch.setattr(shapes, "MOST_ITEMS", 1)
    assert (len(shapes.violation_json(loop)["path"]), shapes.violation_json(loop)["truncated"]) == (1, True)
    assert shapes.trace_json(outcomes)["truncated"]
