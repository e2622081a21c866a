"""A plugin's mistake is named, and is never a pass."""

import json

import pytest

from tests.cli.running import run
from tests.invariants.triangle import configuration, snapshot, trace
from veriproxy import Policy, Port, RuleViolation, Verifier, Violation, build_topology, invariant

TOPOLOGY = build_topology([], {"h1": "s1:1", "h2": "s1:2"})
RULE = "s1 ip,actions=output:2"


def with_plugin(folder, source):
    (folder / "p.py").write_text(f"from veriproxy import *\n{source}\n")
    return "plugins: [p.py]\n" + configuration("check: f")


@pytest.mark.parametrize(
    ("body", "error"),
    [
        (lambda graph: graph.paths("s1:1"), "an entry is a Port"),
        (lambda graph: graph.routes(["s1:2"]), "to must be a collection of Port values"),
        (lambda graph: graph.failures(Port("s1", 2)), "to must be a collection of Port values"),
        (lambda graph: graph.routes(avoiding="s12"), "avoiding must be a collection of str values"),
        (lambda graph: Violation("x", next(graph.hops())), "second argument must be a Path, not <Hop"),
        (lambda graph: Violation("x", next(graph.paths()), packets="ip"), "must be a PacketSet"),
        (lambda graph: RuleViolation("x", ["ip"]), "must be a Rule"),
        (lambda graph: RuleViolation(3, []), "must be a str"),
        (lambda graph: False, "must yield Violations, not False"),
        (lambda graph: "", "must yield Violations, not ''"),
    ],
)
def test_a_value_of_the_wrong_type_leaves_the_check_undecided(body, error):
    [finding] = Verifier(TOPOLOGY, [Policy(invariant(body))]).violations
    assert not finding.certain
    assert error in finding.message


@pytest.mark.parametrize("judge", [lambda one: one.apply(RULE), lambda one: one.load([RULE])])
@pytest.mark.parametrize(
    "call_back",
    [
        lambda one: one.apply("s1 arp,actions=drop"),
        lambda one: one.load(["s1 arp,actions=drop"]),
        lambda one: one.settle(),
        lambda one: one.violations,
        lambda one: one.graphs().__enter__(),
    ],
)
def test_an_invariant_can_read_its_verifier_but_not_have_it_judge(judge, call_back):
    made = []

    @invariant
    def meddles(graph):
        for one in made:
            assert one.rules("s1")
            assert one.trace("h1", "ip")
            call_back(one)

    made.append(Verifier(TOPOLOGY, [Policy(meddles)]))
    [finding] = judge(made[0]).violations
    assert "RuntimeError: an invariant can't have the Verifier" in finding.message
    assert (made[0].rule_count, made[0].errors) == (1, {"meddles": 1})


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("raise SystemExit(0)", "p.py:2: SystemExit"),
        ("@invariant\ndef f(): ...", "needs a parameter for the graph"),
        ("@invariant\nasync def f(graph): ...", "can't be async"),
        ("@invariant\ndef f(graph, **options): ...", 'unlike "**options"'),
        ("@invariant\ndef f(graph, name=''): ...", '"name" is a key of the policy'),
        ("@invariant(match=lambda: 3)\ndef f(graph): ...", "expected a match"),
    ],
)
def test_a_plugin_that_cannot_work_is_refused_at_the_start(source, error, tmp_path):
    result = run("check", snapshot(tmp_path, with_plugin(tmp_path, source), []))
    assert result.exit_code == 2
    assert error in result.stderr


@pytest.mark.parametrize(("command", "write"), [("check", snapshot), ("replay", trace)])
def test_what_a_plugin_prints_stays_out_of_the_json(command, write, tmp_path):
    config = with_plugin(tmp_path, "@invariant\ndef f(graph): print('called')")
    result = run(command, write(tmp_path, config, [RULE]), "--json")
    assert json.loads(result.stdout)["violations"] == []
    assert "called" in result.stderr


def test_what_was_found_before_a_failure_is_not_reported_as_standing():
    @invariant
    def fragile(graph):
        if any(graph.routes()):
            raise KeyError
        yield Violation("nothing is delivered", next(graph.paths()))

    verifier = Verifier(TOPOLOGY, [Policy(fragile)])
    verifier.load([RULE])
    assert [finding.certain for finding in verifier.violations] == [False]
