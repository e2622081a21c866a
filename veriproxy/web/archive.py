"""Makes a snapshot of a running proxy's model, as a zip file.

Only the copy holds changes up. Spelling out a million rules takes seconds, so another process does that:
this file, run as a program, turns a pickled Frozen on its input into the zip file on its output.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from http import HTTPStatus
from pathlib import Path
from typing import IO
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from veriproxy.formats.config import CONFIG_NAME, Config
from veriproxy.formats.save import format_config
from veriproxy.formats.show import format_show
from veriproxy.formats.state import format_state
from veriproxy.model.change import GroupMod, Knowledge, KnowledgeChange, LinkChange, Miss, MissChange
from veriproxy.model.records import unpack
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import PortFlag
from veriproxy.verify.browse import RuleCopy, setup_records
from veriproxy.verify.verifier import Verifier
from veriproxy.web.guard import Refusal


@dataclass(frozen=True, slots=True)
class Frozen:
    """A model at one moment. The lists are by switch."""

    config: Config
    rules: RuleCopy
    setup: bytes
    groups: list[bytes]
    ports: list[list[tuple[int, int]]]
    doubts: dict[str, str]
    behind: frozenset[str]  # the switches that have been sent changes which the model doesn't have yet

    @classmethod
    def of(cls, verifier: Verifier, config: Config, behind: frozenset[str] = frozenset()) -> "Frozen":
        engine, numbers = verifier._engine, verifier._network.ids.values()
        return cls(
            Config(topology=config.topology, policies=config.policies, plugins=config.plugins),
            RuleCopy.of(verifier),
            setup_records(verifier),
            [engine.groups(number) for number in numbers],
            [engine.ports(number) for number in numbers],
            dict(verifier._network.doubts),
            behind,
        )

    def files(self) -> Iterator[tuple[str, str]]:
        """The name and the text of each file of the snapshot's folder."""
        names, topology = self.rules.switches, self.config.topology
        setup = list(unpack(self.setup, names.__getitem__))
        links = tuple(change.link for change in setup if isinstance(change, LinkChange))
        linked = {link.source for link in links}
        topology = replace(
            topology,
            switches={name: topology.switches.get(name) for name in names.values()},
            links=links,
            hosts=tuple(host for host in topology.hosts if host.at not in linked),
        )
        misses: dict[str, Miss] = {}
        states: dict[str, list[KnowledgeChange | MissChange]] = {}
        for change in setup:
            if isinstance(change, KnowledgeChange):
                states.setdefault(change.switch, []).append(
                    replace(change, cause=self.doubts.get(change.switch, ""))
                )
            elif isinstance(change, MissChange) and change.table == ALL_TABLES:
                misses[change.switch] = change.miss
            elif isinstance(change, MissChange):
                states.setdefault(change.switch, []).append(change)
        for name in self.behind:
            cause = "changes that went out over the budget awaited their check"
            states.setdefault(name, []).append(KnowledgeChange(name, Knowledge.UNCERTAIN, cause))
        yield CONFIG_NAME, format_config(replace(self.config, topology=topology, table_miss_of=misses), None)
        lines = self.rules.lines()
        for name, groups, ports in zip(names.values(), self.groups, self.ports, strict=True):
            yield (
                f"{name}.flows",
                "\n ".join(["OFPST_FLOW reply (OF1.3) (xid=0x2):", *lines.pop(name)]) + "\n",
            )
            flags = {number: PortFlag(flags) for number, flags in ports}
            yield f"{name}.show", format_show(topology.switches[name], flags, {})
            if groups:
                adds = unpack(groups, names.__getitem__)
                yield f"{name}.groups", "".join(f"{add.group}\n" for add in adds if isinstance(add, GroupMod))
            if name in states:
                yield f"{name}.state", format_state(states[name])


async def write_apart(frozen: Frozen) -> IO[bytes]:
    """The zip file, which is gone once it is closed. If this is cancelled, the other process ends."""
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
    }
    with ExitStack() as undo:
        try:
            file = undo.enter_context(tempfile.TemporaryFile())
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=file, stderr=subprocess.PIPE, env=environment
            )
        except OSError as error:
            raise _failure(str(error.strerror)) from None
        undo.callback(process.kill)
        complaint = await asyncio.to_thread(_feed, process, frozen)
        if process.returncode:
            raise _failure(complaint or f"its process ended with status {process.returncode}")
        undo.pop_all()
        return file


def _feed(process: "subprocess.Popen[bytes]", frozen: Frozen) -> str:
    """Returns the last line of what the process complains of."""
    assert process.stdin and process.stderr
    with process:
        with suppress(BrokenPipeError), process.stdin:
            pickle.dump(frozen, process.stdin, pickle.HIGHEST_PROTOCOL)
        return process.stderr.read().decode(errors="replace").strip().rpartition("\n")[2]


def _failure(cause: str) -> Refusal:
    return Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, f"can't make the snapshot: {cause}")


def write_zip(frozen: Frozen, file: IO[bytes]) -> None:
    with ZipFile(file, "w") as archive:
        for name, text in frozen.files():
            entry = ZipInfo(name, time.localtime()[:6])
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, text, ZIP_DEFLATED)


if __name__ == "__main__":
    os.nice(10)
    write_zip(pickle.load(sys.stdin.buffer), sys.stdout.buffer)
