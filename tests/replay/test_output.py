"""The plot, the sample of classes behind it, and the progress bar."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.cli.running import TRACES, run, run_json, write_files
from veriproxy.replay.run import SAMPLE, replay, start_verifier
from veriproxy.replay.source import open_trace

RING = TRACES / "ring" / "changes.trace"


@pytest.mark.parametrize(("name", "mark"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_plot_has_the_format_that_its_name_says(tmp_path, name, mark):
    assert run("replay", RING, "--plot", tmp_path / name).exit_code == 1
    assert (tmp_path / name).read_bytes().startswith(mark)


def test_an_empty_replay_of_an_oddly_named_trace_can_be_plotted(tmp_path):
    trace = write_files(tmp_path, {r"$\bad{$": "s1 add actions=drop"}) / r"$\bad{$"
    assert run("replay", trace, "--stop-after", 0, "--plot", tmp_path / "a.png").exit_code == 0
    assert (tmp_path / "a.png").stat().st_size


def test_a_plot_that_cant_be_made_is_refused_before_the_replay(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name, message in [
        ("a.txt", "ends in .png"),
        ("no/a.png", "can't write"),
        ("a.png", "veriproxy[plot]"),
    ]:
        result = run("replay", RING, "--plot", tmp_path / name)
        assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


def test_classes_are_counted_on_a_bounded_sample_which_changes_no_result(tmp_path):
    updates = ["+ fwd b 0 0 self 0", "+ fwd b 0 2 other 2", "+ fwd a 0 1 x 1"]
    updates += [f"+ fwd a {2**31 + n} 32 self 32" for n in range(3 * SAMPLE)]
    trace, config = open_trace(write_files(tmp_path, {"topo.txt": "a x b y", "updates": "\n".join(updates)}))
    short = replay(trace, start_verifier(trace, config), 4, count_classes=True)
    assert short.classes[2] > short.classes[3] == 1
    verifier = start_verifier(trace, config)
    whole = replay(trace, verifier, count_classes=True)
    assert SAMPLE / 2 <= len(whole.classes) <= SAMPLE
    assert whole.updates == verifier.rule_count == sum(count for _, count in whole.latencies) == len(updates)


def test_a_terminal_gets_a_progress_bar_and_standard_output_stays_json():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "veriproxy", "replay", RING, "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                shown += chunk
        assert json.load(process.stdout)["updates"] == 10
    assert b"Replaying" in shown
    assert run("replay", RING).stderr == ""


def test_the_events_of_a_plain_trace_are_appended_and_never_go_into_the_trace(tmp_path):
    trace, events = TRACES / "ring" / "changes.trace", tmp_path / "events"
    for _ in range(2):
        _, report = run_json("replay", trace, "--events", events)
    first, second = map(json.loads, events.read_text().splitlines())
    assert first | {"time": None} == second | {"time": None}
    assert (first["event"], first["action"]) == ("violation", "alarm")
    assert first["packets"] == report["violations"][0]["packets"]
    (copy := tmp_path / "trace").write_text(trace.read_text())
    assert run("replay", copy, "--events", copy).exit_code == 2
