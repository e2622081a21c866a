"""Runs the experiments, each in a process of its own, and prints their tables and targets."""

import json
import logging
import multiprocessing
import os
import platform
import re
import shlex
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from time import perf_counter
from typing import TextIO

import click

from bench import (
    dumps,
    explore,
    explore_bugs,
    fat_tree,
    filters,
    monitors,
    networks,
    p4_paths,
    probes,
    proxy_ovs,
    proxy_simulated,
    proxy_watched,
    route_views,
    samples,
    small,
)
from bench.common import BenchError, Settings
from bench.results import Table, format_table, format_targets
from veriproxy import InputError

EXPERIMENTS: dict[str, Callable[[Settings], Table]] = {
    "networks": networks.networks,
    "route-views": route_views.route_views,
    "link-failures": route_views.link_failures,
    "growth": route_views.growth,
    "filters": filters.filters,
    "field-order": filters.field_order,
    "conflicts": filters.conflicts,
    "k-monitor": monitors.k_monitor,
    "fat-tree": fat_tree.fat_tree,
    "small": small.small,
    "dumps": dumps.dumps,
    "sample-check": samples.sample_check,
    "probes": probes.probes,
    "p4-paths": p4_paths.p4_paths,
    "explore": explore.pings,
    "explore-bugs": explore_bugs.bugs,
    "proxy-throughput": proxy_simulated.throughput,
    "proxy-delay": proxy_simulated.delay,
    "proxy-intake": proxy_ovs.intake,
    "proxy-tcp": proxy_ovs.tcp_setup,
    "proxy-memory": proxy_simulated.memory,
    "proxy-watched": proxy_watched.watched,
}
PROXY = [name for name in EXPERIMENTS if name.startswith("proxy-")]  # the name "proxy" stands for them all
_LIST = "\b\nExperiments:\n" + "\n".join(f"  {name:17} {run.__doc__}" for name, run in EXPERIMENTS.items())
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _words(_context: click.Context, _option: click.Parameter, text: str) -> tuple[str, ...]:
    try:
        return tuple(shlex.split(text))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(epilog=_LIST, context_settings={"show_default": True})
@click.argument("names", metavar="[EXPERIMENT]...", nargs=-1, type=click.Choice([*EXPERIMENTS, "proxy"]))
@click.option("--scale", type=click.FloatRange(0, 1, min_open=True), default=1.0, help="Shrink workloads.")
@click.option("--rounds", type=click.IntRange(min=1), default=5, help="Of the short workloads.")
@click.option(
    "--patience",
    metavar="SECONDS",
    type=click.FloatRange(0, min_open=True),
    default=60.0,
    help="Stop a row's updates after this long, and say so.",
)
@click.option("--peer", metavar="COMMAND", default="", callback=_words, help="Another verifier to time.")
@click.option("--rib", "ribs", type=_FILE, multiple=True, help="Another MRT table. Repeatable.")
@click.option("--updates", type=_FILE, help="Other MRT updates.")
@click.option("--json", "json_file", type=click.File("w", lazy=False), help="Write the figures here too.")
def main(
    names: tuple[str, ...],
    scale: float,
    rounds: int,
    patience: float,
    peer: tuple[str, ...],
    ribs: tuple[Path, ...],
    updates: Path | None,
    json_file: TextIO | None,
) -> None:
    """Run the experiments named, or all, and print Markdown. The status is 1 if one couldn't be run.

    The name "proxy" stands for all that start with it.
    """
    settings = Settings(scale, rounds, patience, peer, ribs, updates)
    machine = _machine()
    click.echo(f"Measured on {machine}." + (f" Workloads are scaled by {scale:g}." if scale < 1 else ""))
    tables: dict[str, Table] = {}
    failed: dict[str, str] = {}
    chosen = [one for name in names or EXPERIMENTS for one in (PROXY if name == "proxy" else [name])]
    for name in dict.fromkeys(chosen):
        click.echo(f"\n### {name}\n")
        start = perf_counter()
        try:
            table = tables[name] = _run_apart(name, settings)
        except Exception as error:
            if not isinstance(error, BenchError | InputError):
                traceback.print_exc()
            failed[name] = str(error) or type(error).__name__
            click.echo(f"Failed: {failed[name]}")
        else:
            click.echo(f"{table.caption}\n\n{format_table(table.columns, table.rows)}")
        click.echo(f"({name} took {perf_counter() - start:.0f} s)", err=True)
    if targets := [target for table in tables.values() for target in table.targets]:
        click.echo(f"\n### Targets\n\n{format_targets(targets)}")
    if json_file:
        report = {
            "machine": machine,
            "scale": scale,
            "experiments": {
                name: [dict(zip(table.columns, row, strict=True)) for row in table.rows]
                for name, table in tables.items()
            },
            "targets": [asdict(target) | {"status": target.status} for target in targets],
            "failed": failed,
        }
        json.dump(report, json_file, indent=1)
    raise SystemExit(1 if failed else 0)


def _run_apart(name: str, settings: Settings) -> Table:
    """A fresh process has its own peak memory. The warnings that are hidden are of cut-off public files."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, logging.disable, (logging.WARNING,)) as pool:
        return pool.submit(EXPERIMENTS[name], settings).result()


def _machine() -> str:
    processor = platform.machine()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    system = f"{platform.system()} {platform.machine()}"
    return f"{processor}, {cores} cores, {memory:.0f} GiB, {system}, Python {platform.python_version()}"


if __name__ == "__main__":
    main(prog_name="python -m bench")
