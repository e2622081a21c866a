"""A refusal that comes again and again, from the journal to the events file."""

import io
import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tests.report.examples import LOOP
from veriproxy.proxy.journal import Journal
from veriproxy.report import repeats
from veriproxy.report.events import Reporter
from veriproxy.verify.verdict import Verdict


@pytest.fixture
def rig(tmp_path):
    path, ids = tmp_path / "events.jsonl", iter(range(1, 10**6))
    rig = SimpleNamespace(now=0.0, terminal=io.StringIO())
    reporter = Reporter(path, rig.terminal)
    rig.journal = Journal(reporter, lambda: rig.now)

    def refuse(switch="s3", blocked=True, **changed):
        finding = replace(LOOP, id=next(ids), change=replace(LOOP.change, switch=switch), **changed)
        rig.journal.verdict(verdict := Verdict(blocked, (finding,)))
        return verdict

    rig.refuse = refuse
    rig.lines = lambda: [json.loads(line) for line in path.read_text().splitlines()]
    rig.events = lambda: [(one["event"], one["id"], one.get("count")) for one in rig.lines()]
    yield rig
    reporter.close()


def test_an_hour_of_retries_is_one_alarm_and_a_few_counts(rig):
    for second in range(3600):
        rig.now = second
        if second % 5 == 0:
            last = rig.refuse()
        rig.journal.tick()
    rig.journal.tick(last=True)
    first, second, *more, final = rig.events()
    assert (first, second, final) == (("violation", 1, None), ("repeated", 1, 2), ("repeated", 1, 720))
    assert len(more) < 12
    assert rig.terminal.getvalue().count("BLOCKED") == 1
    assert rig.terminal.getvalue().endswith("actions=output:2  (refused 720 times)\n")
    assert [(one.id, one.count) for one in rig.journal.tallies(last)] == [(1, 720)]


def test_another_switch_or_invariant_an_alarm_and_a_long_pause_are_news(rig):
    rig.refuse()
    rig.refuse("s4")
    rig.refuse(invariant="other")
    rig.refuse(blocked=False)
    rig.now += repeats.FORGOTTEN_AFTER
    rig.refuse()
    rig.journal.tick(last=True)
    assert rig.events() == [("violation", number, None) for number in range(1, 6)]


def test_a_refusal_that_makes_room_leaves_its_count(rig, monkeypatch):
    monkeypatch.setattr(repeats, "REMEMBERED", 2)
    for switch in "aabca":
        rig.refuse(switch)
    assert rig.events()[2:] == [("repeated", 1, 2), ("violation", 4, None), ("violation", 5, None)]


def test_a_warning_is_an_event_and_is_thinned_like_a_note(rig):
    for _ in range(100):
        rig.journal.warning("tls", "no")
    assert [(one["event"], one["kind"]) for one in rig.lines()] == [("warning", "tls")] * 5
    assert (rig.terminal.getvalue().count("\n"), rig.journal.warnings["tls"]) == (5, 100)
