"""`veriproxy explore`: its verdicts and limits, and its findings as they are shown, saved and replayed."""

import json
import re
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from tests.cli.running import run, run_json
from tests.explore.search.apps import HUB, LINE, ONE_SWITCH, REPAIRED, RING, SIMPLE, write_app
from veriproxy import InputError
from veriproxy.cli import explore as command
from veriproxy.cli import main
from veriproxy.explore import exploration, explore, replay
from veriproxy.explore.findings.diagram import Arrow, mermaid_diagram, text_diagram

pytest_plugins = ["pytester"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def finding():
    return explore(SIMPLE, RING, pings=1, properties=["loop"], save="found").violations[0].file


def test_a_complete_search_that_finds_nothing_exits_with_0_and_states_its_bounds(tmp_path):
    status, report = run_json("explore", SIMPLE, "-c", LINE, "--pings", 2)
    assert (status, report["complete"], report["violations"]) == (0, True, [])
    assert report["transitions"] >= report["states"] > 100 and report["seconds"] > 0
    assert report["bounds"]["steps"] == ["ping h1 h2 x2"]
    assert list(tmp_path.iterdir()) == []


def test_a_violation_has_short_numbered_steps_and_is_saved(tmp_path):
    status, report = run_json("explore", SIMPLE, "-c", RING, "--pings", 3, "--property", "LOOP")
    (violation,) = report["violations"]
    assert (status, violation["invariant"]) == (1, "loop")
    # One send; then four switches that each ask the controller; then the arrival that repeats.
    assert [step["number"] for step in violation["steps"]] == list(range(1, 15))
    path = tmp_path / violation["file"]
    assert json.loads(path.read_text())["version"] == 1
    assert path.with_suffix(".mmd").read_text() == violation["mermaid"] + "\n"


def test_a_stuck_packet_is_told_without_the_rest_of_the_scenario(tmp_path):
    app, config = write_app(tmp_path, "pass")
    result = explore(app, config, pings=4, save="found")
    assert [(len(one.steps), len(one.rest)) for one in result.violations] == [(3, 9)] * 2
    assert "still so when the run ends, after step 12" in str(result)
    assert len(replay(result.violations[0].file, app, config).violation.steps) == 12


def test_a_packet_that_waits_only_for_a_later_one_is_not_told_as_stuck(tmp_path):
    body = """
        self.count += 1
        if self.count == 1:
            self.first = msg.buffer_id
        elif self.count == 2:
            dp.send_msg(parser.OFPPacketOut(dp, self.first, msg.in_port, []))
    """
    (found,) = explore(*write_app(tmp_path, body), pings=2, properties=["forgotten_packets"]).violations
    assert "h1.1.2" in found.message and (len(found.steps), found.rest) == (7, ())


def test_the_report_has_steps_a_diagram_and_a_command_that_replays_it(tmp_path):
    write_app(tmp_path, "print('noise')")
    done = run("explore", "app.py", "--pings", 1, "--property", "forgotten_packets", "--mermaid")
    assert done.exit_code == 1 and "noise" not in done.stdout
    assert done.stdout.startswith("VIOLATION  forgotten_packets  ping h1.1.1 is left in the buffer of s1")
    assert "   1. h1 sends ping h1.1.1 to h2\n" in done.stdout and "sequenceDiagram" in done.stdout
    assert re.search(r"2\. +\| +\|-+>\| +packet-in of ping", done.stdout)
    again = run(*re.search(r"to see it again: veriproxy (.*) \[--step\]", done.stdout)[1].split())
    assert again.exit_code == 1 and "happened again" in again.stdout


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [
        ("--max-states", 50, "limit of 50 states"),
        ("--max-seconds", 0.001, "time limit"),
        ("--max-megabytes", 1, "memory limit"),
        ("--max-depth", 5, "depth limit"),
        ("--walks", 3, "a sample"),
        ("--strategy", "NO-DELAY", "only some"),
    ],
)
def test_a_limited_search_exits_with_3_and_never_reads_as_a_proof(flag, value, words):
    done = run("explore", SIMPLE, "-c", LINE, "--pings", 2, flag, value)
    assert done.exit_code == 3
    assert "UNDECIDED" in done.stdout and words in done.stdout and "no violations" not in done.stdout


@pytest.mark.parametrize("margin", [8, 0], ids=["handler", "import"])
def test_the_time_limit_ends_code_that_never_returns(tmp_path, monkeypatch, margin):
    monkeypatch.setattr(exploration, "_GRACE", 0.1)
    app, config = write_app(tmp_path)
    app.write_text(app.read_text() + " " * margin + "while True: pass\n")
    result = explore(app, config, pings=1, max_seconds=0.4)
    assert result.exit_status == 3 and "time limit" in result.incomplete[0]


def test_ctrl_c_gives_the_result_so_far():
    arguments = ["explore", SIMPLE, "-c", LINE, "--pings=9", "--property=direct_paths", "--all", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "veriproxy", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if re.search(r"[\d,]+ states, .* 1 found", line))
        process.send_signal(signal.SIGINT)
        report = json.loads(process.communicate()[0])
    assert (process.returncode, report["complete"], report["incomplete"]) == (
        1,
        False,
        ["it was interrupted"],
    )
    assert report["violations"][0]["steps"]


def test_first_stops_at_one_violation_and_the_default_looks_further(tmp_path):
    write_app(tmp_path, "out(ofp.OFPP_FLOOD); assert msg.in_port == 2\n1 / 0")
    found = [
        len(run_json("explore", "app.py", "--pings", 2, *flag)[1]["violations"]) for flag in (["--first"], [])
    ]
    assert found == [1, 2]


def test_a_finding_that_can_not_be_saved_is_still_reported(tmp_path):
    (tmp_path / "taken").touch()
    status, report = run_json("explore", SIMPLE, "-c", RING, "--pings=1", "--property=loop", "--save=taken")
    assert status == 1 and "could not be saved" in report["notes"][-1]


@pytest.mark.parametrize(
    ("arguments", "extra", "message"),
    [
        (["--property", "lopo"], "", 'no property or invariant is named "lopo" (did you mean "loop"?)'),
        (["--property", "none.py"], "", "there is no file none.py"),
        (["--property", "app.py"], "", "app.py: no function in it is marked"),
        (["--property", "isolation"], "", "from"),
        ([], "explore:\n  properties: [loop, black]", "veriproxy.yaml:6: explore.properties[1]: no property"),
        ([], "explore:\n  files: [gone]", "veriproxy.yaml:6: explore.files[0]: there is no file"),
        (["--same-flow", "app.py"], "", "defines no function same_flow"),
        (["--workers=2", "--scheduler=tcp://127.0.0.1:1"], "", "not both"),
        (["--workers=100000"], "", "over the limit"),
        (["--max-seconds=nan"], "", "above 0"),
        (["--first", "--all"], "", "not both"),
        (["--step"], "", "needs --replay"),
        (["--replay=x.json"], "", "--pings is for a search"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(tmp_path, arguments, extra, message):
    write_app(tmp_path, HUB, ONE_SWITCH + extra)
    done = run("explore", "app.py", "--pings=1", *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_without_the_extras_it_says_how_to_install_them(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = run("explore", SIMPLE, "-c", LINE, "--pings=1", "--scheduler=tcp://127.0.0.1:1")
    assert done.exit_code == 2 and "pip install 'veriproxy[cluster]'" in done.stderr
    monkeypatch.setattr(command, "find_spec", lambda name: None)
    done = run("explore", SIMPLE, "-c", LINE)
    assert done.exit_code == 2 and "pip install 'veriproxy[explore]'" in done.stderr


def test_a_replay_that_diverges_says_where_and_why(finding):
    status, report = run_json("explore", REPAIRED, "-c", RING, "--replay", finding)
    assert (status, report["reproduced"]) == (3, False)
    assert re.match(r"at step \d+ the saved run has .*code is not that of simple.py", report["divergence"])
    assert "the topology or the scenario" in replay(finding, SIMPLE, LINE).divergence


def test_a_replay_of_an_app_that_depends_on_a_file_blames_the_app(tmp_path):
    app, config = write_app(tmp_path, "out(int(open('port').read()))")
    (tmp_path / "port").write_text("9")
    file = explore(app, config, pings=1, save="found").violations[0].file
    (tmp_path / "port").write_text("2")
    assert "not repeatable" in replay(file, app, config).divergence


def test_a_replay_never_passes_for_want_of_the_property_or_of_the_runs_end(tmp_path):
    policy = "invariants: [{name: loop, check: isolation, from: h1, to: h2}]"
    app, config = write_app(tmp_path, "rule(2)", ONE_SWITCH + policy)
    found = {one.invariant: one.file for one in explore(app, config, pings=1, save="found").violations}
    assert replay(found["loop"], app, config).exit_status == 1
    write_app(tmp_path, "rule(2); from os_ken.lib import hub; hub.spawn_after(1, int)")
    assert replay(found["forgotten_packets"], app, config).exit_status == 3
    with pytest.raises(InputError, match='a finding of "loop"'):
        replay(found["loop"], app, config)


def test_a_violation_at_start_up_is_saved_and_replayed(tmp_path):
    app, config = write_app(tmp_path)
    app.write_text(
        app.read_text() + "    @set_ev_cls(ofp_event.EventOFPStateChange)\n    def up(self, ev): 1 / 0\n"
    )
    (found,) = explore(app, config, pings=1, save="found").violations
    assert [step.transition for step in found.steps] == ["start-up"]
    assert "ZeroDivisionError" in replay(found.file, app, config).violation.traceback


def test_stepping_shows_the_state_and_goes_back(finding):
    arguments = ["explore", str(SIMPLE), "-c", str(RING), "--replay", str(finding), "--step"]
    done = CliRunner().invoke(main, arguments, input="\n\na\nb\np\nt\ne\n?\nc\n", catch_exceptions=False)
    assert done.exit_code == 1
    for shown in (
        "[3/14] a\n        ports = {1: {'00:00:00:00:00:01': 1}",
        "[3/14] b\n   2. s1 takes",
        "buffered at s1: ping h1.1.1",
        "s3  priority=0 actions=CONTROLLER:128",
        "[2/14] e\n        the controller handles",
        "  14. s",
        "happened again",
    ):
        assert shown in done.stdout
    assert CliRunner().invoke(main, arguments, input="q\n").exit_code == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_finding_is_read_however_an_editor_saved_it(finding, encoding):
    text = finding.read_text().replace('"loop"', '"Loop "')
    finding.write_bytes(f"The loop\n\n```\n{text}```".replace("\n", "\r\n").encode(encoding))
    assert replay(finding, SIMPLE, RING).violation


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "has version 2, and this veriproxy reads version 1"),
        ("veriproxy-finding", "other", "not a finding"),
        ('"steps": [', '"steps": [,', ".json:16: not a saved finding"),
        (
            '"transition": "h1 step 1"',
            '"transition": 1',
            "steps[0].transition: input should be a valid string",
        ),
    ],
)
def test_a_damaged_finding_is_refused(finding, old, new, message):
    finding.write_text(finding.read_text().replace(old, new))
    done = run("explore", SIMPLE, "-c", RING, "--replay", finding)
    assert done.exit_code == 2 and message in done.stderr


def test_diagrams_keep_hostile_text_as_text():
    arrows = [
        Arrow(1, "end;", "b", "x\x1b[2J\n<b>%%"),
        Arrow(2, "b", "end;", "back"),
        Arrow(2, "b", "b", "here"),
    ]
    assert text_diagram(arrows).splitlines() == [
        "       end;    b",
        r"   1.   |----->|    x\x1b[2J\n<b>%%",
        "   2.   |<-----|    back",
        "        |      *    here",
    ]
    source = mermaid_diagram(arrows, "a;b")
    assert len(source.splitlines()) == 7
    assert not set(re.sub(r"#\d+;|->>", "", source)) & set(";<>%#\x1b")


def test_the_pytest_fixture_passes_only_what_is_shown_to_be_safe(pytester):
    write_app(pytester.path / "safe")
    write_app(pytester.path / "lossy", "pass")
    pytester.makepyfile(
        """
        def test_safe(veriproxy_explore):
            assert veriproxy_explore("safe/app.py", "safe/veriproxy.yaml", pings=1).complete

        def test_lossy(veriproxy_explore):
            veriproxy_explore("lossy/app.py", "lossy/veriproxy.yaml", pings=1)

        def test_cut_short(veriproxy_explore):
            veriproxy_explore("safe/app.py", "safe/veriproxy.yaml", pings=1, max_states=2)

        def test_a_sample(veriproxy_explore):
            veriproxy_explore("safe/app.py", "safe/veriproxy.yaml", pings=1, walks=2, allow_incomplete=True)
        """
    )
    outcome = pytester.runpytest("-p", "no:cacheprovider")
    outcome.assert_outcomes(passed=2, failed=2)
    outcome.stdout.fnmatch_lines(
        ["*VIOLATION  blackhole*", "*1. h1 sends ping*", "*saved as*", "*UNDECIDED*"]
    )


def test_the_time_limit_names_a_handler_that_blocks_and_catches_everything(tmp_path, monkeypatch):
    monkeypatch.setattr(exploration, "_GRACE", 0.1)
    app, config = write_app(tmp_path)
    lines = ["import select", "while True:", "    try: select.select([], [], [])", "    except: pass"]
    app.write_text(app.read_text() + "".join(f"{' ' * 8}{line}\n" for line in lines))
    result = explore(app, config, pings=1, max_seconds=1.5)
    assert result.exit_status == 3
    assert any(f"({app.name}:{len(app.read_text().splitlines()) - 1})" in note for note in result.notes)
