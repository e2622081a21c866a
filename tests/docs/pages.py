"""Follows a page of the manual as a reader would: saves its files, and runs its commands and sessions.

A block whose first line is "# NAME.EXT" is a file. In the output of a `console` or `pycon` block, "..." is
any text.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, free_ports, is_listening, wait_for
from veriproxy.lab.errors import LabError
from veriproxy.lab.ovs import find_program

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_FILE = re.compile(r"# (\w+\.\w+)\n")
_PORTS = re.compile(r"\b66[35]3\b")
_SESSION = (
    "import doctest, sys; sys.exit(doctest.testfile(sys.argv[1], False, optionflags=doctest.ELLIPSIS)[0])"
)


def blocks(page):
    """The language and the text of each."""
    return _BLOCK.findall((ROOT / "docs" / page).read_text())


def files(page):
    return {found[1]: text for _, text in blocks(page) if (found := _FILE.match(text))}


class Reader:
    """Works in a workspace. With `ovs`, `sudo` reaches that private instance, and TCP ports are free ones."""

    def __init__(self, workspace, ovs=None):
        self._workspace = workspace
        folders = [Path(sys.executable).parent, *([Path(find_program("ovs-vsctl")).parent] if ovs else [])]
        path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
        self._env = {"PATH": path, "OSKEN_HUB_TYPE": "native", **(ovs.env if ovs else {})}
        self._ovs = ovs
        self._ports = dict(zip(("6633", "6653"), free_ports(2), strict=True))
        self.commands = 0

    def follow(self, page):
        sessions = []
        for language, text in blocks(page):
            text = _PORTS.sub(lambda found: str(self._ports[found[0]]), text)
            if found := _FILE.match(text):
                (self._workspace.path / found[1]).write_text(text)
            elif language == "console":
                for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                    self._step(*step.split("\n", 1))
            elif language == "pycon":
                sessions.append(text)
            else:
                assert language != "python", f"this code is never run:\n{text}"
        if sessions:
            (self._workspace.path / "session.txt").write_text("\n".join(sessions))
            self._step(f"python -c '{_SESSION}' session.txt", "")

    def _step(self, command, expected):
        self.commands += 1
        if command.startswith("sudo "):
            assert self._ovs, "this would reach the machine's own Open vSwitch"
            command = command.removeprefix("sudo ").replace("datapath_type=system", "datapath_type=dummy")
        if command.endswith(" &"):
            process = self._workspace.start("job", "sh", "-c", f"exec {command[:-2]}", env=self._env)
            port = self._ports["6633" if command.startswith("veriproxy") else "6653"]
            process.wait_for(lambda: is_listening(port), command, 120)
            return
        if command.startswith("cat ") or "dump-flows" in command:  # what a background job will bring about
            try:
                wait_for(lambda: _matches(expected, self._run(command).stdout))
            except LabError:
                print(*(log.read_text() for log in self._workspace.path.glob("job.log")))
        done = self._run(command)
        assert _matches(expected, done.stdout), f"$ {command}\n{done.stdout}"
        assert done.returncode == ("VIOLATION" in expected), f"$ {command}\n{done.stdout}"

    def _run(self, command):
        return subprocess.run(
            command,
            shell=True,
            cwd=self._workspace.path,
            env=os.environ | self._env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )


def _matches(expected, output):
    return doctest.OutputChecker().check_output(expected, output, doctest.ELLIPSIS)
