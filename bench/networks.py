"""`veriproxy replay` on four public networks, beside the baseline and a peer."""

import math
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from bench.baseline import Baseline, update_count
from bench.common import BenchError, Settings, public, veriproxy
from bench.results import Table, Target

# For each, the least speed-up over the peer, and the most time as a multiple of the baseline's.
LIMITS = {"internet2": (30, 3), "airtel": (30, 1.8), "stanford-noacl": (30, 10), "stanford": (10, 29)}
_COLUMNS = (
    *("Network", "Updates", "Baseline µs", "Loop µs", "Over baseline", "Peer µs", "Times faster"),
    *("With black holes µs", "Over loop", "Peak MB"),
)


def networks(settings: Settings) -> Table:
    """The four public networks."""
    table = Table(f"Mean time an update, in the best of {settings.rounds} rounds.", _COLUMNS)
    for name, (speed_up, multiple) in LIMITS.items():
        folder = public("networks", name)
        total = update_count(folder)
        # Stanford's ACLs come first, and the baseline needs some routes.
        limit = min(total, settings.scaled(total, least=1000))
        whole, baseline = limit == total, Baseline(folder, limit)
        command = ("replay", folder, "--stop-after", limit, "--invariant", "loop")
        # They take turns, so that a busy moment doesn't fall on one alone.
        rounds = [
            (baseline.time(), veriproxy(*command)[0], veriproxy(*command, "--invariant", "blackhole")[0])
            for _ in range(settings.rounds)
        ]
        base = min(one[0] for one in rounds)
        loop = min(one[1]["mean_us"] for one in rounds)
        both = min(one[2]["mean_us"] for one in rounds)
        peak = max(report["peak_rss_mb"] for one in rounds for report in one[1:])
        peer = time_peer(settings.peer, folder) if settings.peer else None
        faster = peer / loop if peer and whole else None
        table.rows.append((name, limit, base, loop, loop / base, peer, faster, both, both / loop, peak))
        table.targets.extend(
            [
                Target(f"{name}: times faster than the peer", faster, speed_up, at_least=True),
                Target(f"{name}: time over the baseline's", loop / base, multiple, whole=whole),
                Target(f"{name}: time with black holes over loops alone", both / loop, 2, whole=whole),
                Target(f"{name}: peak MB", peak, 150, whole=whole),
            ]
        )
    return table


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
