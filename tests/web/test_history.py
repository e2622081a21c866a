"""What is remembered of the changes stays small, however many there are."""

from types import SimpleNamespace

from veriproxy import Topology, Verifier
from veriproxy.openflow.observer import Judgement, Origin
from veriproxy.verify.verdict import Verdict
from veriproxy.web.history import CHANGES, History


def test_only_the_latest_changes_are_kept_and_a_large_transaction_is_cut():
    verifier = Verifier(Topology({"s1": 1}), ())
    history = History(SimpleNamespace(verifier=verifier), lambda verdict: ())

    def records(priorities):
        return verifier._network.pack(verifier._read(f"s1 add priority={p},actions=drop" for p in priorities))

    history.passed("s1", records(range(300)), 300, None)
    history.passed("s1", records(range(300, 600)), 300, None)
    history.judged(Judgement(Origin.CONTROLLER, "s1", records(range(700, 800)), Verdict(), messages=100))
    rows = history.changes(CHANGES)
    expected = [*range(719, 699, -1), *range(599, 419, -1)]
    assert [row["change"] for row in rows] == [f"add priority={p} actions=drop" for p in expected]
    assert [row["truncated"] for row in rows[19:21]] == [True, False]
    assert (history.counts["pass"], len(history._entries)) == (700, 2)
