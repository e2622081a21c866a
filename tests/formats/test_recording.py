"""A recording's text: every change reads back as itself, and a cut at any byte loses only the end."""

from dataclasses import replace

import pytest

from tests.cli.running import run, run_json
from veriproxy._native import Decoder, Undecodable
from veriproxy.formats.history import History, Kind, Step
from veriproxy.formats.lines import format_line, parse_line, without_comment
from veriproxy.formats.recording import is_recording, read_recording, write_recording
from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod, parse_change

TEXT = """\
.version 2
.switch s1 0000000000000001
.switch sü
.link s1 2 sü:3
.link sü 2 s1:3 wire
.time 2025-01-31T12:00:00.250000+00:00
.from
.reading 5
s1 state 1 present
s1 state 4 present,admin_down
s1 miss all controller
s1 miss 3 continue
s1 tables uncertain "a \\u0023 is no comment here"
.from "tcp:127.0.0.1:6653"
s1 add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2
s1 or_add modify priority=7,arp actions=drop
s1 state 1 no_flood/no_flood,no_fwd
.blocked 2 found=7 culprit=2
sü delete_strict table=0, priority=1
sü add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2
.time 2025-01-31T12:00:01.000001+00:00
.from
.network 2 resolved=1,2
s1 unlink 2 sü:3
s1 link 1 sü:3 patch
.settle
.stopping
.end
"""


def read(path, text):
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return read_recording(path)


def test_a_recording_is_written_as_it_was_read(tmp_path):
    history = read(tmp_path / "a", TEXT)
    assert (len(history), history.cut_off, history.notes) == (4, False, [])
    write_recording(history, tmp_path / "b")
    assert (tmp_path / "b").read_text() == TEXT


def test_each_public_message_reads_back_exactly_and_nearly_all_as_text(data):
    found = []
    for path in sorted((data / "openflow" / "messages").rglob("*.packet")):
        try:
            found += records.split(Decoder(0).decode(path.read_bytes()) or b"")
        except Undecodable:
            continue
    for record in found:
        [change] = records.unpack(record, lambda _: "s1")
        assert parse_line(format_line(record, ["s1"], packed=True)) == change
        again = parse_line(without_comment(format_line(record, ["s1"])))
        if isinstance(change, FlowMod) and change.command is Command.DELETE:
            again = replace(again, rule=replace(again.rule, priority=change.rule.priority))
        assert again == change
    assert len(found) > 40 > 2 * sum(" packed " in format_line(record, ["s1"]) for record in found)


def test_a_change_that_no_text_says_is_packed(tmp_path):
    rule = parse_change("s1 add table=5,actions=goto_table:6")
    backwards = records.pack(replace(rule, rule=replace(rule.rule, table=7)), lambda _: 0)
    write_recording(History({"s1": 1}, steps=[Step(Kind.SENT, 1.0, backwards)]), tmp_path / "r")
    assert "s1 packed " in (tmp_path / "r").read_text()
    assert read_recording(tmp_path / "r").steps[0].records == backwards


@pytest.mark.parametrize("zeros", [0, 50])
def test_a_cut_at_any_byte_leaves_the_whole_transactions_before_it(tmp_path, zeros):
    path, whole = tmp_path / "r", TEXT.encode()
    steps, counts = read(path, whole).steps, []
    for size in range(len(".version 2\n") if zeros else 1, len(whole) - 1):
        history = read(path, whole[:size] + bytes(zeros))
        assert is_recording(path) and history.cut_off and "cut off" in history.notes[-1]
        assert history.steps == steps[: len(history.steps)]
        counts.append(len(history.steps))
    assert counts == sorted(counts) and set(counts) == set(range(len(steps) + 1))


@pytest.mark.parametrize("size", [3, 11, 400])
def test_replay_says_that_a_recording_is_cut_off(tmp_path, size):
    (path := tmp_path / "r").write_bytes(TEXT.encode()[:size])
    result = run("replay", path)
    assert result.exit_code in (0, 3) and "the recording is cut off" in result.stderr


def test_a_recording_that_goes_on_after_a_hole_is_not_called_safe(tmp_path):
    (path := tmp_path / "r").write_text(".version 2\ns1 add actions=drop\n\0\0\0s1 add actions=1\n.end\n")
    result = run("replay", path)
    assert (result.exit_code, "r:3 has a zero byte" in result.stderr) == (3, True)


def test_a_recording_that_lost_entries_is_not_called_safe(tmp_path):
    (path := tmp_path / "r").write_text(".version 2\ns1 add actions=drop\n.lost 12\n.end\n")
    status, report = run_json("replay", path)
    assert (status, report["recording"]["lost"], report["violations"]) == (3, 12, [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recording_that_an_editor_has_saved_reads_alike(tmp_path, encoding):
    edited = "Monday's incident\r\n\r\n" + TEXT.replace("\n", "  \r\n").rstrip()
    assert read(tmp_path / "a", edited.encode(encoding)).steps == read(tmp_path / "b", TEXT).steps
    assert is_recording(tmp_path / "a") and not read_recording(tmp_path / "a").cut_off


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (".version 2", ".version 3", "r:1: the trace is of version 3"),
        (".reading 5", ".reading 6", "r:14: the transaction above has 5 of its 6 changes"),
        (".settle", ".setle", '(did you mean "settle"?)'),
        ("2025-01-31T12:00:01", "yesterday", "is not a time"),
        ("culprit=2", "culprit=3", "the culprit is change 3 of 2"),
        ("present,admin_down", "asleep", "r:10: expected one of present, admin_down"),
        ("s1 miss all controller", "s1 packed AAAAAAAA", "r:11: this packed change is damaged"),
        (".end\n", ".end\n.version 2\n", "replay one at a time"),
    ],
)
def test_a_bad_line_is_reported_with_its_place(tmp_path, old, new, message):
    (path := tmp_path / "r").write_text(TEXT.replace(old, new))
    result = run("replay", path)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_what_the_proxy_had_no_time_to_settle_is_reported_but_is_no_event(tmp_path):
    changes = "s1 state 1 present\ns1 add actions=output:9\n.stopping\n.network 1\ns1 tables uncertain\n"
    (path := tmp_path / "r").write_text(f".version 2\n{changes}.end\n")
    status, report = run_json("replay", path, "--events", tmp_path / "events")
    assert (status, [one["invariant"] for one in report["violations"]]) == (1, ["blackhole"])
    assert (tmp_path / "events").read_text() == ""
