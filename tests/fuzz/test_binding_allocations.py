"""Each allocation of each binding fails in turn: it raises MemoryError or gives the right answer."""

from contextlib import closing

import pytest

from tests.fuzz.starving import attempt, each_failure
from tests.fuzz.test_verifier_allocations import CLOSE, LOOP, OPEN, RING, changes, rules
from tests.openflow.decode_support import apply, flow_mod, output, oxm
from veriproxy import Policy, Verifier, _native
from veriproxy.model.match import Match
from veriproxy.model.valid import EVERYTHING, VALID
from veriproxy.verify import browse

GROUP = changes(
    "s1 group add group_id=1,type=all,bucket=output:3", "s1 add priority=3,idle_timeout=5,arp,actions=group:1"
)
MESSAGE = flow_mod([oxm(5, b"\x86\xdd")], apply(output(3)))
ZEROS = Match().cube


def network():
    made = Verifier(RING, [Policy(LOOP)])
    made.load(OPEN + GROUP)
    return made


def walk_through(engine):
    with closing(_native.Walk(engine, EVERYTHING)) as walk:
        node = walk.follow(0, 3, ZEROS)
        ((_, (copy,)),) = walk.explain(node, ZEROS)
        header = copy[3]
        found = walk.starts(), walk.branches(node, ZEROS), walk.history(copy[-1])
        return found, walk.header(header, ZEROS), walk.matching(header, ZEROS)


def classify(engine, lazy):
    with closing(_native.Walk(engine, engine.one_of(VALID))) as walk:
        return walk.classify(0, [(0, 3)], lazy), walk.branches(walk.starts()[0], ZEROS)


def in_a_transaction(verifier):
    engine = verifier._engine
    engine.begin(verifier._network.pack(CLOSE))
    try:
        # The screen may suspect more for want of memory, and then lists no ports.
        return engine.wake(), engine.region(), engine.edits(), [one[0] for one in engine.pieces(VALID, 1)]
    finally:
        engine.end(False)


def search(verifier):
    found = browse.Search(verifier, browse.Query(*changes("s1 delete"), (Match(),)), b"", 5)
    while found.step():
        pass
    return found.rules()


CALLS = {
    "sets": lambda _: ((VALID - _native.Set(Match.parse("ip").cube)).split(), VALID.bound(), VALID.pick()),
    "decode": lambda _: _native.Decoder(0).decode(MESSAGE),
    "export": lambda one: (one.rules("s1"), one.groups("s1"), one.ports("s1")),
    "compare": lambda one: (_native.compare_records(*rules(one)), _native.timeouts(rules(one)[0])),
    "browse": lambda one: (search(one), _native.copy_rules(one._engine), browse.setup(one)),
    "transaction": in_a_transaction,
    "trace": lambda one: walk_through(one._engine),
    "classes": lambda one: classify(one._engine, lazy=False),
    "lazy classes": lambda one: classify(one._engine, lazy=True),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_that_keeps_nothing_raises_or_answers_as_usual(call):
    expected, verifier = call(network()), network()
    before = rules(verifier)
    attempts = list(each_failure(lambda: call(verifier)))
    assert any(one.raised for one in attempts)
    assert all(one.raised or one.result == expected for one in attempts)
    assert rules(verifier) == before
    assert call(verifier) == expected


@pytest.mark.parametrize("lasting", [False, True])
def test_the_relay_passes_a_message_only_with_its_rule_in_the_model_and_the_log(lasting):
    passed = set()
    for nth in range(1, 1000):
        verifier, decoder = network(), _native.Decoder(0)
        before = rules(verifier)
        outcome = attempt(lambda: decoder.relay(verifier._engine, MESSAGE, 0, 0), nth, lasting)  # noqa: B023
        passed.add(outcome.result)
        if not outcome.result:
            assert (rules(verifier), decoder.take()) == (before, b"")
            assert decoder.relay(verifier._engine, MESSAGE, 0, 0) == len(MESSAGE)
        assert attempt(decoder.take, 1).raised
        assert decoder.take() == decoder.decode(MESSAGE)
        assert "ipv6" in str(verifier.rules("s1")[0])
        if not outcome.starved:
            break
    assert passed == {0, len(MESSAGE)}
