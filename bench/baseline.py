"""The baseline: a prefix table in pytricia for each device, which only stores and deletes."""

from collections import defaultdict
from ipaddress import IPv4Address
from pathlib import Path
from time import perf_counter

import pytricia  # type: ignore[import-not-found]

from bench.common import Settings, public


class Baseline:
    """The `fwd` lines among a network's first `limit` updates."""

    def __init__(self, network: Path, limit: int) -> None:
        rows = (line.split() for line in (network / "updates").read_text().splitlines()[:limit])
        self._updates = [
            (row[0] == "+", row[2], f"{IPv4Address(int(row[3]))}/{row[4]}", row[5])
            for row in rows
            if row[1] == "fwd"
        ]

    def time(self) -> float:
        """Mean microseconds an update, in one round."""
        tables: dict[str, dict[str, str]] = defaultdict(pytricia.PyTricia)
        ready = [(adds, tables[device], prefix, port) for adds, device, prefix, port in self._updates]
        start = perf_counter()
        for adds, table, prefix, port in ready:
            if adds:
                table[prefix] = port
            else:
                del table[prefix]
        return (perf_counter() - start) / len(ready) * 1e6


def update_count(network: Path) -> int:
    return len((network / "updates").read_bytes().splitlines())


def yardstick(settings: Settings) -> float:
    """The baseline on internet2, which the workloads that have no baseline of their own are compared with."""
    network = public("networks", "internet2")
    baseline = Baseline(network, settings.scaled(update_count(network)))
    return min(baseline.time() for _ in range(settings.rounds))
