"""The three ways from a controller to its switches that the proxy's experiments compare."""

import json
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from enum import Enum
from http import HTTPStatus
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

from bench.common import ROOT, BenchError, Settings
from veriproxy import Topology
from veriproxy.formats.schema import DEFAULT_SETTLE
from veriproxy.lab.errors import LabError
from veriproxy.lab.workspace import Process, Workspace

K = TypeVar("K")

_LISTENING = re.compile(r"listening on tcp:127\.0\.0\.1:(\d+),")
_HTTP = re.compile(r"status page at http://127\.0\.0\.1:(\d+)/")
_SPOILT = re.compile(r".*(?:is uncertain|unverified|internal error).*")
_IDLE = 0.02  # of one core


class Way(Enum):
    DIRECT = "direct"
    RELAY = "bare relay"
    PROXY = "veriproxy"


@dataclass(frozen=True, slots=True)
class Middle:
    """What stands between the switches and the controller."""

    way: Way
    port: int  # where switches connect
    process: Process | None = None
    settle: float = 0.0  # seconds after a change at which it may still start to work

    def cpu_seconds(self) -> float:
        """Of all its threads."""
        if self.process is None:
            return 0.0
        threads = Path(f"/proc/{self.process.popen.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def megabytes(self) -> float:
        """Its resident memory."""
        assert self.process
        pages = int(Path(f"/proc/{self.process.popen.pid}/statm").read_text().split()[1])
        return pages * resource.getpagesize() / 1e6

    def rest(self) -> None:
        """Waits until it has judged the black holes and is idle, so that this slows no other way's round."""
        time.sleep(self.settle)
        while self.process:
            before = self.cpu_seconds()
            time.sleep(0.05)
            if self.cpu_seconds() - before < 0.05 * _IDLE:
                return

    def get(self, path: str) -> bytes:
        """From the proxy's HTTP server."""
        process = self.process
        assert process
        port = process.wait_for(lambda: _HTTP.search(process.output()), "the status page")[1]
        with closing(HTTPConnection("127.0.0.1", int(port), timeout=60)) as link:
            link.request("GET", f"/{path}", headers={"Accept-Encoding": "gzip"})
            answer = link.getresponse()
            if answer.status != HTTPStatus.OK:
                raise BenchError(f"the proxy answered /{path} with status {answer.status}")
            return answer.read()

    def events(self) -> list[dict[str, Any]]:
        """The proxy's. Raises BenchError if it ever said that it couldn't verify a switch."""
        assert self.process
        if spoilt := _SPOILT.search(self.process.output()):
            raise BenchError(f"the proxy said: {spoilt[0]}")
        lines = self.process.log.with_suffix(".jsonl").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def count(self, action: str) -> int:
        """Of the proxy's blocks or alarms."""
        return sum(event.get("action") == action for event in self.events())

    def wait_for_block(self) -> None:
        assert self.process
        self.process.wait_for(lambda: self.count("block"), "the proxy to report the loop")


def datapath_ids(topology: Topology) -> dict[str, int]:
    return {name: number or place for place, (name, number) in enumerate(topology.switches.items(), 1)}


def start(
    way: Way, workspace: Workspace, controller: int, topology: Topology, settings: Settings, **keys: object
) -> Middle:
    """The proxy blocks loops and alarms on black holes. `keys` are added to its configuration."""
    if way is Way.DIRECT:
        return Middle(way, controller)
    name, settle = f"{way.name.lower()}-{controller}", 0.0
    if way is Way.RELAY:
        process = workspace.start(name, sys.executable, ROOT / "bench/proxy_relay.py", str(controller))
    else:
        settle = DEFAULT_SETTLE * max(settings.scale, 0.05)
        cables = {tuple(sorted((str(link.source), str(link.target)))) for link in topology.links}
        config = {
            "channels": [{"listen": "tcp:127.0.0.1:0", "controller": f"tcp:127.0.0.1:{controller}"}],
            "http": "127.0.0.1:0",
            "over_budget": "wait",  # so no change goes out before it is verified
            "events": f"{name}.jsonl",
            "switches": datapath_ids(topology),
            "links": sorted(cables),
            "invariants": [{"check": "loop", "action": "block"}, {"check": "blackhole", "action": "alarm"}],
            "settle": settle,
            **keys,
        }
        (workspace.path / f"{name}.yaml").write_text(json.dumps(config))
        process = workspace.start(name, sys.executable, "-m", "veriproxy", "run", "-c", f"{name}.yaml")
    listening = process.wait_for(lambda: _LISTENING.search(process.output()), f"{way.value} to listen", 120)
    middle = Middle(way, int(listening[1]), process, settle)
    if way is Way.PROXY:
        middle.get("healthz")  # its HTTP server starts in the background
    return middle


def take_turns(rounds: int, cases: Sequence[K], measure: Callable[[K], float]) -> dict[K, list[float]]:
    """Each round measures every case, and starts one case later than the round before."""
    figures: dict[K, list[float]] = {case: [] for case in cases}
    for number in range(rounds):
        first = number % len(cases)
        for case in (*cases[first:], *cases[:first]):
            figures[case].append(measure(case))
    return figures


def ratio(figures: Mapping[K, Sequence[float]], case: K, base: K) -> float:
    """The median of the rounds' ratios, so that a machine that changes its pace changes both terms."""
    return median(one / other for one, other in zip(figures[case], figures[base], strict=True))


@contextmanager
def laboratory() -> Iterator[None]:
    """Allows many sockets, and turns the lack of a program or of root into an experiment's failure."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        yield
    except LabError as error:
        raise BenchError(str(error)) from None
