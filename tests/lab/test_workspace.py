"""Nothing that a workspace starts outlives it or its owner."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import is_running, wait_for
from veriproxy.lab.errors import LabError
from veriproxy.lab.workspace import Workspace

STUBBORN_OWNER = """
from veriproxy.lab.waiting import wait_for
from veriproxy.lab.workspace import Workspace
place = Workspace()
child = place.start("stubborn", "sh", "-c", "trap '' TERM; echo ready; exec sleep 300")
wait_for(child.output)
print(child.popen.pid, place.path, flush=True)
input()
"""


def test_closing_ends_processes_and_their_children_and_removes_the_folder():
    with Workspace() as place:
        parent = place.start("parent", "sh", "-c", "sleep 300 & echo $!; wait")
        child = int(wait_for(parent.output))
        assert is_running(child)
    wait_for(lambda: not is_running(child))
    assert not is_running(parent.popen.pid)
    assert not place.path.exists()


def test_killing_the_owner_ends_even_a_process_that_ignores_sigterm():
    command = [sys.executable, "-c", STUBBORN_OWNER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as owner:
        child, folder = owner.stdout.readline().split()
        assert is_running(int(child))
        owner.kill()
    wait_for(lambda: not is_running(int(child)))
    assert not Path(folder).exists()


def test_waiting_on_a_process_that_ended_fails_with_its_last_words(workspace):
    process = workspace.start("quitter", "sh", "-c", "echo no luck; exit 7")
    with pytest.raises(LabError, match="quitter ended with status 7:\n  no luck"):
        process.wait_for(lambda: False, "what never comes")


def test_the_folder_is_short_enough_for_sockets_whatever_tmpdir_is(monkeypatch, tmp_path):
    deep = tmp_path / ("d" * 120)
    deep.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    with Workspace() as place:
        assert len(str(place.path)) < 60
