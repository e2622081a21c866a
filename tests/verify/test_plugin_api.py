"""The plugin API, as a plugin's author uses it."""

from collections.abc import Sequence

import pytest

from veriproxy import (
    Fate,
    Host,
    InputError,
    Link,
    PacketSet,
    Place,
    Policy,
    Port,
    Rule,
    RuleChange,
    RuleViolation,
    Topology,
    Verifier,
    Violation,
    invariant,
    rule_invariant,
)

H1, H2, H3 = (Port(f"s{n}", 1) for n in (1, 2, 3))
CABLES = [(Port(f"s{n}", 2), Port(f"s{n % 3 + 1}", 3)) for n in (1, 2, 3)]
TRIANGLE = Topology(
    dict.fromkeys(("s1", "s2", "s3")),
    tuple(Link(*ends) for cable in CABLES for ends in (cable, cable[::-1])),
    tuple(Host(f"h{n}", at) for n, at in enumerate((H1, H2, H3), 1)),
)
# From h1, one copy goes straight to h3, and one is rewritten on its way through s2.
TWO_WAYS = (
    "s1 add udp,in_port=1,actions=output:2,output:3",
    "s2 add udp,in_port=3,actions=mod_tp_dst:9,output:2",
    "s3 add udp,actions=output:1",
)


def network(*policies, lines=TWO_WAYS):
    verifier = Verifier(TRIANGLE, policies)
    verifier.load(lines)
    return verifier


def switches(paths):
    return sorted(" ".join(hop.switch for hop in path.hops) for path in paths)


def test_routes_has_a_path_for_each_rewrite_and_honours_its_limits():
    with network().graphs("udp") as [graph]:
        assert switches(graph.routes()) == ["s1 s2 s3", "s1 s3"]
        assert switches(graph.routes(avoiding=["s2"])) == ["s1 s3"]
        assert switches(graph.routes([H2])) == switches(graph.routes(longer_than=3)) == []
        [longer] = graph.routes(longer_than=2)
        assert (longer.entry, longer.exit, longer.fate) == (H1, H3, Fate.EXIT)
        assert longer.leaving_as("udp,tp_dst=9") == graph.packets
        assert not longer.leaving_as("udp,tp_dst=8")


def test_failures_are_the_entries_from_which_no_copy_arrives():
    with network().graphs("udp") as [graph]:
        assert sorted(path.entry for path in graph.failures([H3])) == [H2, H3]
        assert sorted(path.entry for path in graph.failures([H2])) == [H1, H2, H3]


def test_a_graph_can_be_stepped_through_hop_by_hop():
    with network().graphs("udp") as [graph]:
        first = next(hop for hop in graph.first_hops(H1) if hop.out_port == 2)
        [second] = first.next_hops()
        [third] = second.next_hops()
        assert (second.switch, second.in_port, second.fate) == ("s2", 3, None)
        assert second.rules == (Rule.parse("udp,in_port=3,actions=mod_tp_dst:9,output:2"),)
        assert (third.header.get("tp_dst")[0], third.fate, third.next_hops()) == (9, Fate.EXIT, ())
        assert len(set(graph.hops(H1))) == 5
        assert switches([first.path()]) == ["s1 s2 s3"]


def test_a_plugin_sees_the_change_and_the_graph_before_it():
    seen = []

    @invariant(match="udp", transient=True)
    def watcher(graph):
        for earlier in graph.before():
            rules = [str(path.hops[1].rules[0]) for path in earlier.routes(longer_than=2)]
            seen.append(([str(change) for change in graph.changes], rules, switches(graph.routes())))

    network(Policy(watcher)).apply("s2 delete udp")
    assert seen == [(["delete udp"], ["udp,in_port=3 actions=mod_tp_dst:9,output:2"], ["s1 s3"])]


def test_filters_keep_a_plugin_asleep():
    calls = []

    @invariant(match="tcp", enters="from_", exits="to")
    def sleeper(graph, from_: Place, to: Place):
        calls.append(graph.entries)

    verifier = network(Policy(sleeper, options={"from": "h1", "to": "h2"}), lines=())
    for line in ("s2 add udp,actions=output:1", "s3 add tcp,actions=output:1", "s1 add tcp,actions=output:2"):
        verifier.apply(line)
    assert calls == []
    verifier.apply("s2 add tcp,actions=output:1")
    assert calls == [(H1,)]


def test_a_rule_invariant_sees_a_change_that_affects_no_packet():
    seen = []

    @rule_invariant
    def watcher(change: RuleChange, others: Sequence[Rule]):
        seen.append((change.rule.priority, change.removed, change.replaced, change.controller, len(others)))

    verifier = network(Policy(watcher))
    seen.clear()
    verifier.apply("s3 add priority=1,udp,actions=drop", controller="mine")
    verifier.apply("s3 add priority=1,udp,actions=output:2")
    verifier.apply("s3 delete_strict priority=1,udp")
    first = Rule.parse("priority=1,udp,actions=drop")
    assert seen == [(1, False, None, "mine", 1), (1, False, first, None, 1), (1, True, None, None, 1)]


def test_what_a_plugin_keeps_raises_when_it_is_used_later():
    uses = []

    @invariant(match="udp")
    def keeps_graphs(graph):
        for path in graph.routes():
            hop = path.hops[0]
            uses.extend([graph.before, hop.next_hops, lambda: list(graph.paths()), lambda one=hop: one.rules])
            uses.extend([lambda one=path: one.exit, lambda one=graph.hops(): next(one)])  # noqa: B008

    @rule_invariant
    def keeps_changes(change, others):
        uses.append(lambda: list(others))

    verifier = network(Policy(keeps_graphs), Policy(keeps_changes))
    assert len(uses) == 15 and not verifier.errors
    for use in uses:
        with pytest.raises(RuntimeError, match="only during the call"):
            use()


@invariant(match="udp")
def fragile(graph):
    for path in graph.routes([H2]):
        raise KeyError(path.entry)


@rule_invariant(match="udp")
def fragile_on_rules(change, others):
    if change.rule.priority == 40000 and not change.removed:
        raise SystemExit


@pytest.mark.parametrize("check", [fragile, fragile_on_rules])
@pytest.mark.parametrize("on_error", ["alarm", "block"])
def test_an_error_is_counted_and_leaves_the_change_undecided_until_it_is_gone(check, on_error):
    verifier = network(Policy(check, on_error=on_error))
    verdict = verifier.apply("s2 add priority=40000,udp,actions=output:1")
    [finding] = verdict.violations
    assert (verdict.blocked, finding.certain) == (on_error == "block", False)
    assert f"in {check.__name__}" in finding.message and "ledger" not in finding.message
    assert verifier.errors == {check.__name__: 1}
    assert len(verifier.violations) == (on_error == "alarm")
    assert not verifier.apply("s2 delete_strict priority=40000,udp").blocked
    assert verifier.violations == ()


def test_yielding_something_else_is_an_error_and_no_pass():
    @invariant
    def careless(graph):
        yield from graph.routes()

    [finding] = network(Policy(careless)).violations
    assert "careless must yield Violations" in finding.message


def test_a_violation_may_name_only_some_packets():
    @invariant
    def no_dns(graph):
        for path in graph.routes():
            yield Violation("DNS leaves", path, packets=path.leaving_as("udp,tp_dst=53"))

    @rule_invariant
    def no_dns_rules(change, others):
        yield RuleViolation("it takes DNS", [change.rule], packets=PacketSet("udp,tp_dst=53"))

    found = network(Policy(no_dns), Policy(no_dns_rules)).violations
    assert {finding.packets for finding in found} == {PacketSet("udp,tp_dst=53")}
    assert len(found) == 4


@pytest.mark.parametrize(
    ("text", "error"),
    [("def f(:\n", "checks.py:1: SyntaxError"), ("\n1 / 0\n", "checks.py:2: Zero"), ("", "no function")],
)
def test_a_broken_plugin_file_is_refused_with_its_line(text, error, tmp_path):
    (tmp_path / "checks.py").write_text(text)
    with pytest.raises(InputError, match=error):
        Verifier(TRIANGLE, plugins=[tmp_path / "checks.py"])
