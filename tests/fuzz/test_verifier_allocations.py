"""Wherever memory runs out, a Verifier keeps all of a change or none, and never calls a bad one safe."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import pytest

from tests.fuzz.starving import EVERY_ALLOCATION, allocations_of, attempt
from veriproxy import ForwardingGraph, Policy, Verifier, invariant
from veriproxy.model.change import parse_change
from veriproxy.model.topology import Link, Port, Topology
from veriproxy.verify.catalogue import Catalogue

SWITCHES = ("s1", "s2")
ENDS = [(Port("s1", 1), Port("s2", 2)), (Port("s2", 1), Port("s1", 2))]
RING = Topology(dict.fromkeys(SWITCHES), tuple(Link(*pair) for a, b in ENDS for pair in [(a, b), (b, a)]))
LOOP, BLACKHOLE, SHADOWED = map(Catalogue([]).find, ["loop", "blackhole", "shadowed"])


def changes(*lines):
    return tuple(map(parse_change, lines))


OPEN = changes("s1 port 3 up", "s2 port 3 up", "s1 add priority=1,actions=1", "s2 add priority=1,actions=3")
CLOSE = changes("s2 add priority=5,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,actions=1")
REPAIR = changes("s2 delete dl_dst=01:00:00:00:00:00/01:00:00:00:00:00")
LOSE = changes("s2 add priority=1,actions=9")
SHADOW = changes("s2 add priority=9,actions=drop")
EVERYWHERE = changes("s2 port 7 up")  # a port concerns every packet


@dataclass(frozen=True)
class Story:
    policies: tuple[Policy, ...]
    before: tuple
    changes: tuple
    by: str = "apply"

    def verifier(self):
        made = Verifier(RING, self.policies)
        made.load(self.before)
        if self.by == "settle":
            made.apply(*self.changes)
        return made

    def work(self, verifier):
        if self.by == "apply":
            return partial(verifier.apply, *self.changes)
        return verifier.settle if self.by == "settle" else partial(verifier.load, self.changes)


STORIES = {
    "a blocked loop": Story((Policy(LOOP, action="block"),), OPEN, CLOSE),
    "a loop blocked on errors too": Story((Policy(LOOP, action="block", on_error="block"),), OPEN, CLOSE),
    "a loop under two alarms": Story((Policy(LOOP), Policy(LOOP, "again")), OPEN, CLOSE),
    "a repair": Story((Policy(LOOP, action="block"),), OPEN + CLOSE, REPAIR),
    "a shadowed rule that ends a loop": Story((Policy(SHADOWED), Policy(LOOP)), OPEN + CLOSE, SHADOW),
    "a black hole that settles": Story((Policy(BLACKHOLE),), OPEN, LOSE, "settle"),
    "a loaded loop": Story((Policy(LOOP),), OPEN, CLOSE, "load"),
}


def rules(verifier):
    return [verifier._engine.rules(verifier._switch_id(name)) for name in SWITCHES]


def summary(findings):
    return {(one.invariant, one.certain, one.packets) for one in findings}


def standing(verifier):
    verifier.settle()
    return summary(verifier.violations)


def undecided(findings):
    return {one.invariant for one in findings if one.message.startswith("undecided")}


def accounts_for(findings, truth):
    """Whether each true violation is among the findings, or its invariant is said to be undecided."""
    return all(one in summary(findings) or one[0] in undecided(findings) for one in truth)


@dataclass(frozen=True)
class Truth:
    """What happens with memory enough."""

    blocked: bool
    reported: set
    rules: list
    standing: set

    @classmethod
    def of(cls, story):
        verdict = story.work(story.verifier())()
        forced = Verifier(RING, story.policies)
        forced.load(story.before + story.changes)
        return cls(verdict.blocked, summary(verdict.violations), rules(forced), standing(forced))


def check_failure(story, truth, nth, lasting):
    verifier = story.verifier()
    before = rules(verifier), summary(verifier.violations)
    outcome = attempt(story.work(verifier), nth, lasting)
    if outcome.raised or outcome.result.blocked:
        if story.by == "apply":
            assert (rules(verifier), summary(verifier.violations)) == before
            again = story.work(verifier)()
            assert (again.blocked, summary(again.violations)) == (truth.blocked, truth.reported)
            if again.blocked:
                return
        elif story.by == "load" and rules(verifier) == before[0]:
            verifier.load(story.changes)
    else:
        assert story.policies[0].on_error != "block"
        assert accounts_for(outcome.result.violations, truth.reported)
    assert rules(verifier) == truth.rules
    verifier.settle()
    assert accounts_for(verifier.violations, truth.standing)
    # The next change that concerns those packets decides what was left undecided.
    assert not verifier.apply(*EVERYWHERE).blocked
    assert standing(verifier) == truth.standing


@pytest.mark.parametrize("story", STORIES.values(), ids=STORIES)
def test_a_failed_allocation_loses_no_rule_and_no_violation(story):
    truth = Truth.of(story)
    assert truth.reported or truth.standing != standing(story.verifier())
    count = allocations_of(lambda: story.work(story.verifier()))
    assert count > 10
    failures = list(product(range(1, count + 1), (False, True)))
    if not EVERY_ALLOCATION:  # those in the middle are the walk's, and other tests fail each of them
        failures = failures[:12] + failures[12:-60:17] + failures[-60::3]
    for nth, lasting in failures:
        try:
            check_failure(story, truth, nth, lasting)
        except AssertionError as error:
            error.add_note(f"allocation {nth} of {count} failed{', and all after it' if lasting else ''}")
            raise


def test_a_loop_that_gets_in_while_its_check_raises_is_reported_and_blocks_no_later_change():
    broken = False

    @invariant(fate="loop")
    def fragile(graph: ForwardingGraph):
        if broken:
            raise OSError
        return LOOP(graph)

    verifier = Verifier(RING, [Policy(fragile, action="block")])
    verifier.load(OPEN)
    broken = True
    assert undecided(verifier.apply(*CLOSE).violations) == {"fragile"}
    broken = False
    verdict = verifier.apply(*EVERYWHERE)
    assert not verdict.blocked
    assert undecided(verdict.resolved) == {"fragile"}
    assert [(one.certain, one.action) for one in verdict.violations] == [(True, "alarm")]
