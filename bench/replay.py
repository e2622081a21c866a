"""Times `veriproxy replay` on each destination-only network, beside a plain prefix table in pytricia.

The baseline only stores or deletes each prefix, in a table for each device, and verifies nothing. The two
take turns, and each counts its best round, so that the ratio holds up on a busy machine.
"""

import argparse
from collections import defaultdict
from ipaddress import IPv4Address
from pathlib import Path
from time import perf_counter

import pytricia  # type: ignore[import-not-found]
from common import data_folder, veriproxy


def read_updates(network: Path) -> list[tuple[bool, str, str, str]] | None:
    """Whether each update adds, and its device, prefix and port. None for a network with ACLs."""
    rows = [line.split() for line in (network / "updates").read_text().splitlines()]
    if any(row[1] != "fwd" for row in rows):
        return None
    return [(row[0] == "+", row[2], f"{IPv4Address(int(row[3]))}/{row[4]}", row[5]) for row in rows]


def baseline_us(updates: list[tuple[bool, str, str, str]]) -> float:
    tables: dict[str, dict[str, str]] = defaultdict(pytricia.PyTricia)
    ready = [(adds, tables[device], prefix, port) for adds, device, prefix, port in updates]
    start = perf_counter()
    for adds, table, prefix, port in ready:
        if adds:
            table[prefix] = port
        else:
            del table[prefix]
    return (perf_counter() - start) / len(ready) * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", type=Path, help="folders; default: the public ones")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print("Microseconds an update, with loop and blackhole; the ratio is the mean over pytricia's")
    print(
        f"{'network':16} {'updates':>8} {'pytricia':>9} {'mean':>7} {'ratio':>6} "
        f"{'p50':>7} {'p99':>7} {'MB':>5}"
    )
    for network in options.networks or sorted((data_folder() / "networks").iterdir()):
        updates = read_updates(network)
        if updates is None:
            continue
        rounds = [(baseline_us(updates), veriproxy("replay", network)[0]) for _ in range(options.rounds)]
        baseline = min(us for us, _ in rounds)
        best = min((report for _, report in rounds), key=lambda report: report["mean_us"])
        print(
            f"{network.name:16} {best['updates']:8,} {baseline:9.2f} {best['mean_us']:7.2f} "
            f"{best['mean_us'] / baseline:6.1f} {best['p50_us']:7.2f} {best['p99_us']:7.2f} "
            f"{best['peak_rss_mb']:5.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
