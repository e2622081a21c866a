"""The events file and the live terminal."""

import io
import json
import resource
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.report.examples import BLACK_HOLE, HOSTILE, LOOP
from veriproxy.errors import InputError
from veriproxy.report.events import Reporter
from veriproxy.report.json import finding_json
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Verdict


@pytest.fixture
def events(tmp_path):
    return tmp_path / "events.jsonl"


def report(events, *verdicts, terminal=None):
    terminal = terminal or io.StringIO()
    reporter = Reporter(events, terminal)
    for verdict in verdicts:
        reporter.verdict(verdict)
    reporter.close()
    return terminal


def read(events):
    return [json.loads(line) for line in events.read_text().splitlines()]


def test_a_violation_and_its_end_are_lines_with_the_same_id(events):
    report(events, Verdict(blocked=True, violations=(LOOP,)), Verdict(resolved=(LOOP,)))
    violation, resolved = read(events)
    assert datetime.fromisoformat(violation.pop("time")).tzinfo == UTC
    assert violation == {
        "event": "violation",
        "id": 7,
        **finding_json(LOOP),
        "action": "block",
        "switch": "s3",
        "change": "add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2",
    }
    assert resolved == {"time": resolved["time"], "event": "resolved", "id": 7, "invariant": "loop"}


def test_the_action_is_what_was_done_and_not_what_the_policy_asks(events):
    terminal = report(events, Verdict(blocked=False, violations=(LOOP,)))
    assert read(events)[0]["action"] == "alarm"
    assert terminal.getvalue().startswith("ALARM  loop  on s3")


def test_an_observed_violation_says_what_would_have_been_done(events):
    findings = [replace(LOOP, action=action) for action in Response]
    terminal = report(events, Verdict(violations=tuple(findings)))
    assert [event.get("would") for event in read(events)] == [None, "block", "hold"]
    assert terminal.getvalue().count("\n  observe  it would have been ") == 2


def test_a_restart_keeps_earlier_events(events):
    report(events, Verdict(violations=(LOOP,)))
    report(events, Verdict(violations=(BLACK_HOLE,)))
    assert [event["id"] for event in read(events)] == [7, 8]


def test_many_violations_of_one_change_are_cut_on_the_terminal_only(events):
    terminal = report(events, Verdict(violations=tuple(replace(LOOP, id=n) for n in range(50))))
    assert terminal.getvalue().count("ALARM") == 5
    assert terminal.getvalue().endswith(f"... and 45 more violations; all are in {events}\n")
    assert len(read(events)) == 50


def test_odd_names_are_exact_in_the_file_and_harmless_in_notes(events):
    terminal = io.StringIO()
    report(events, Verdict(resolved=(replace(LOOP, invariant=HOSTILE),)), terminal=terminal)
    Reporter(None, terminal).note(HOSTILE)
    assert read(events)[0]["invariant"] == HOSTILE
    assert [line.isprintable() for line in terminal.getvalue().split("\n")[:-1]] == [True, True]


def test_a_file_that_cannot_be_opened_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"absent/events\.jsonl: can't write the events file: No such file"):
        Reporter(tmp_path / "absent" / "events.jsonl", io.StringIO())


def test_a_full_disk_is_said_once_and_the_terminal_goes_on():
    terminal = report(Path("/dev/full"), *[Verdict(violations=(LOOP,))] * 3)
    assert terminal.getvalue().count("events are being lost: No space left") == 1
    assert terminal.getvalue().count("ALARM") == 3


def test_a_line_cut_short_does_not_spoil_the_next(events):
    reporter = Reporter(events, terminal := io.StringIO())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        reporter.verdict(Verdict(violations=(LOOP,)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    reporter.verdict(Verdict(violations=(BLACK_HOLE,)))
    reporter.close()
    torn, whole = events.read_text().splitlines()
    assert (len(torn), json.loads(whole)["id"]) == (20, 8)
    assert "writing again, after 1 lost" in terminal.getvalue()


def test_a_closed_terminal_does_not_stop_the_file(events):
    reporter = Reporter(events, terminal := io.StringIO())
    terminal.close()
    reporter.verdict(Verdict(violations=(LOOP,)))
    reporter.close()
    assert len(read(events)) == 1
