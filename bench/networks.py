"""`veriproxy replay` on four public networks, beside the baseline and a peer."""

import math
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bench.baseline import Baseline, update_count
from bench.common import BenchError, Settings, public, veriproxy
from bench.results import Cell, Table, Target

# For each, the least speed-up over the peer, and the most time as a multiple of the baseline's.
LIMITS = {"internet2": (30, 3), "airtel": (30, 1.8), "stanford-noacl": (30, 10), "stanford": (10, 29)}
_COLUMNS = (
    *("Network", "Part", "Updates", "Baseline µs", "Loop µs", "Over baseline", "Peer µs", "Times faster"),
    *("With black holes µs", "Over loop", "Black holes found", "Peak MB"),
)
_CAPTION = """\
Mean time an update, in the best of {rounds} rounds. Black holes are judged once, after the last update.
A whole trace has emptied every table by then, so its "With black holes" is too easy: nothing is left to find.
The first half only inserts, so there the same check covers full tables and reports their black holes."""


@dataclass(frozen=True, slots=True)
class Figures:
    """Of the start of one trace. Times are the best round's mean microseconds an update."""

    updates: int
    baseline: float
    loop: float
    both: float  # with black holes too
    holes: int  # the findings that stand at the end
    peak: float

    def cells(self, peer: float | None = None, faster: float | None = None) -> tuple[Cell, ...]:
        return (
            *(self.updates, self.baseline, self.loop, self.loop / self.baseline, peer, faster),
            *(self.both, self.both / self.loop, self.holes, self.peak),
        )


def networks(settings: Settings) -> Table:
    """The four public networks."""
    table = Table(_CAPTION.format(rounds=settings.rounds), _COLUMNS)
    for name, (speed_up, multiple) in LIMITS.items():
        folder = public("networks", name)
        total = update_count(folder)
        # Stanford's ACLs come first, and the baseline needs some routes.
        limit = min(total, settings.scaled(total, least=1000))
        whole, whole_half = limit == total, limit >= total // 2
        full = _measure(folder, limit, settings.rounds)
        # A trace that is scaled down to less than its first half would only be measured twice.
        half = _measure(folder, total // 2, settings.rounds) if limit > total // 2 else full
        peer = time_peer(settings.peer, folder) if settings.peer else None
        faster = peer / full.loop if peer and whole else None
        table.rows.append((name, "whole" if whole else "start", *full.cells(peer, faster)))
        if half is not full:
            table.rows.append((name, "first half", *half.cells()))
        holes = "time with black holes over loops alone"
        table.targets.extend(
            [
                Target(f"{name}: times faster than the peer", faster, speed_up, at_least=True),
                Target(f"{name}: time over the baseline's", full.loop / full.baseline, multiple, whole=whole),
                Target(f"{name}: {holes}, whole trace", full.both / full.loop, 2, whole=whole),
                Target(f"{name}: {holes}, first half", half.both / half.loop, 2, whole=whole_half),
                Target(f"{name}: peak MB", max(full.peak, half.peak), 150, whole=whole),
            ]
        )
    return table


def _measure(folder: Path, limit: int, rounds: int) -> Figures:
    baseline = Baseline(folder, limit)
    command = ("replay", folder, "--stop-after", limit, "--invariant", "loop")
    bases, loops, boths = [], [], []
    for _ in range(rounds):  # they take turns, so that a busy moment doesn't fall on one alone
        bases.append(baseline.time())
        loops.append(veriproxy(*command)[0])
        boths.append(veriproxy(*command, "--invariant", "blackhole")[0])
    return Figures(
        updates=loops[0]["updates"],
        baseline=min(bases),
        loop=min(report["mean_us"] for report in loops),
        both=min(report["mean_us"] for report in boths),
        holes=sum(violation["invariant"] == "blackhole" for violation in boths[0]["violations"]),
        peak=max(report["peak_rss_mb"] for report in loops + boths),
    )


def time_peer(command: Sequence[str], folder: Path) -> float:
    """The peer gets the folder as its last argument, and prints its mean microseconds as its last line."""
    try:
        done = subprocess.run([*command, folder], stdout=subprocess.PIPE, text=True, errors="replace")
    except OSError as error:
        raise BenchError(f"can't run the peer {shlex.join(command)}: {error.strerror}") from None
    if done.returncode:
        raise BenchError(f"the peer ended with status {done.returncode} on {folder.name}")
    last = done.stdout.strip().rpartition("\n")[2]
    try:
        mean = float(last)
    except ValueError:
        mean = math.nan
    if not 0 < mean < math.inf:
        raise BenchError(f"the peer's last line must be its mean microseconds an update, not {last!r}")
    return mean
