"""`veriproxy demo` tells its story, and leaves nothing behind however it ends."""

import os
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests.support import VERIPROXY, is_running, wait_for
from veriproxy.cli import main
from veriproxy.lab import ovs, ring


@pytest.fixture
def scratch(ovs_installed):
    """The demo's TMPDIR. pytest's own folders are too deep for sockets, so the demo would not use them."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@contextmanager
def demo(scratch, *flags):
    """The demo as a terminal would start it: in a process group of its own, with SIGINT not ignored."""
    with subprocess.Popen(
        [*VERIPROXY, "demo", *flags],
        env={**os.environ, "TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return line
    pytest.fail("".join(lines))


def processes(scratch):
    """The command line of each process that runs in a folder under `scratch`."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (folder / "cwd").readlink().is_relative_to(scratch) and is_running(int(folder.name)):
                found.append((folder / "cmdline").read_text().replace("\0", " "))
    return found


def leftovers(scratch):
    return [*processes(scratch), *scratch.iterdir()]


def test_the_story_is_told_and_the_network_removed(scratch):
    with demo(scratch) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    assert output.index("| BLOCKED  loop") < output.index("| ALARM  blackhole") < output.index("| RESOLVED")
    assert output.count("   ok  ") == 9
    assert leftovers(scratch) == []


def test_keep_leaves_the_network_up_until_ctrl_c(scratch):
    with demo(scratch, "--keep") as process:
        folder = read_until(process, "export OVS_RUNDIR=").partition("=")[2].strip()
        command = [ovs.find_program("ovs-ofctl"), "dump-flows", "s3"]
        assert b"nw_dst=10.0.3.0/24" in subprocess.check_output(command, env={"OVS_RUNDIR": folder})
        assert len(processes(scratch)) == 4
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait() == 0
    assert leftovers(scratch) == []


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_start_leaves_nothing(scratch, ending):
    with demo(scratch) as process:
        wait_for(lambda: len(processes(scratch)) >= 3)
        os.killpg(process.pid, ending)
        output = process.communicate()[0]
    assert process.returncode == 128 + ending
    assert "Traceback" not in output
    assert leftovers(scratch) == []


def test_even_sigkill_leaves_nothing(scratch):
    with demo(scratch) as process:
        wait_for(lambda: len(processes(scratch)) == 4)
        process.kill()
    assert wait_for(lambda: not leftovers(scratch))


def test_the_demo_fails_and_cleans_up_if_the_loop_is_not_blocked(scratch, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(ring, "_CONFIG", ring._CONFIG.replace("action: block", "action: alarm"))
    result = CliRunner().invoke(main, ["demo"])
    assert result.exit_code == 1
    assert "this should hold, but does not: The controller got FLOW_MOD_FAILED" in result.output
    assert leftovers(scratch) == []


def test_without_open_vswitch_it_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(ovs, "_DAEMON_FOLDERS", ())
    result = CliRunner().invoke(main, ["demo"])
    assert result.exit_code == 2
    assert "apt-get install openvswitch-switch" in result.output
