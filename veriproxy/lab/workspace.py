"""A temporary folder and the processes that run in it, none of which outlives its owner."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from veriproxy.lab.errors import LabError
from veriproxy.lab.waiting import wait_for

T = TypeVar("T")

# The watchdog leads the group that the processes join. Its input is a pipe from the owner, which ends
# when the owner does, even by SIGKILL. Signalling its own group can't hit a reused process id.
_WATCHDOG = 'trap "" TERM HUP; read -r _; kill -TERM 0; sleep 1; rm -rf -- "$0"; kill -KILL 0'
_LONGEST_PARENT = 40  # a unix socket's whole path must fit in 108 bytes
_GRACE = 5  # seconds from SIGTERM to SIGKILL


@dataclass(frozen=True, slots=True)
class Process:
    """A program running in a workspace, with both its outputs in `log`."""

    name: str
    popen: subprocess.Popen[bytes]
    log: Path

    def output(self) -> str:
        """All that it has printed so far."""
        return self.log.read_text(encoding="utf-8", errors="replace")

    def check(self) -> None:
        """Raises LabError, with its last lines, if it has ended."""
        if (status := self.popen.poll()) is not None:
            last_lines = self.output().splitlines()[-20:]
            raise LabError("\n  ".join([f"{self.name} ended with status {status}:", *last_lines]))

    def wait_for(self, condition: Callable[[], T | None], what: str, timeout: float = 30) -> T:
        """Like `waiting.wait_for`, but fails at once if this process ends."""

        def while_running() -> T | None:
            self.check()
            return condition()

        return wait_for(while_running, what, timeout)

    def stop(self) -> int:
        """Ends it, politely at first, and returns its status."""
        self.popen.terminate()
        try:
            return self.popen.wait(_GRACE)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()


class Workspace:
    """Its processes are in a group of their own, so Ctrl-C reaches only the owner, who ends them in order."""

    def __init__(self) -> None:
        parent = tempfile.gettempdir()
        short = len(os.fsencode(parent)) <= _LONGEST_PARENT
        self.path = Path(tempfile.mkdtemp(prefix="veriproxy-", dir=parent if short else "/tmp"))
        self._processes: list[Process] = []
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={"PATH": os.defpath},
            process_group=0,
        )

    def start(self, name: str, *command: str | Path, env: Mapping[str, str] | None = None) -> Process:
        """Runs `command` in the folder, with `env` added to the environment and its output in NAME.log."""
        log = self.path / f"{name}.log"
        with log.open("ab") as output:
            popen = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=self.path,
                env={**os.environ, **(env or {})},
                process_group=self._watchdog.pid,
            )
        self._processes.append(Process(name, popen, log))
        return self._processes[-1]

    def check(self) -> None:
        """Raises LabError if any of the processes has ended."""
        for process in self._processes:
            process.check()

    def close(self) -> None:
        """Ends the processes, the newest first, and removes the folder."""
        if self._watchdog.returncode is not None:
            return
        try:
            for process in reversed(self._processes):
                process.stop()
        finally:
            os.killpg(self._watchdog.pid, signal.SIGKILL)  # also whatever the processes started
            self._watchdog.communicate()
            shutil.rmtree(self.path, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
