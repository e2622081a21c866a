"""`veriproxy p4 probe`, and the part of `veriproxy p4 check` that compares a capture."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from veriproxy.cli import ExitStatus
from veriproxy.cli._options import file_option
from veriproxy.errors import InputError, suggest
from veriproxy.report.escape import printable

if TYPE_CHECKING:
    from veriproxy.model.topology import Host, Port, Topology
    from veriproxy.p4.network import Network
    from veriproxy.p4.paths.capture import Comparison
    from veriproxy.p4.paths.faults import Group
    from veriproxy.p4.paths.plan import Plan
    from veriproxy.p4.paths.prober import Prober
    from veriproxy.p4.paths.wire import Collector


def compare_capture(network: Network, pcap: Path, at: str) -> Comparison:
    """Its notes go to standard error."""
    from veriproxy.p4.paths.capture import Comparison, find_place
    from veriproxy.p4.paths.reading import Reader

    try:
        place = find_place(network.topology, at)
    except InputError as error:
        raise error.at("--at") from None
    comparison = Comparison(Reader(network), place)
    comparison.read(pcap)
    for note in comparison.notes:
        click.echo(printable(note), err=True)
    return comparison


def capture_json(comparison: Comparison | None) -> dict[str, object]:
    from veriproxy.p4.paths import report

    return report.capture_json(comparison) if comparison else {"packets": 0, "faults": []}


def echo_capture(comparison: Comparison) -> None:
    from veriproxy.cli._offline import counted
    from veriproxy.p4.paths import report

    for text in (*report.fault_paragraphs(comparison.faults), *report.capture_lines(comparison)):
        click.echo(text)
    verdict = _faults(len(comparison.faults.groups)) if comparison.compared else "nothing was checked"
    click.echo(f"{comparison.compared:,} of {counted(comparison.packets, 'packet')} compared: {verdict}")


def capture_status(comparison: Comparison | None) -> ExitStatus:
    from veriproxy.p4.paths.records import Skipped

    if comparison is None:
        return ExitStatus.OK
    if comparison.faults.groups:
        return ExitStatus.VIOLATION
    open_ = comparison.skipped[Skipped.UNCERTAIN] or comparison.skipped[Skipped.ELSEWHERE]
    return ExitStatus.UNDECIDED if open_ or comparison.damaged or not comparison.compared else ExitStatus.OK


def _faults(count: int) -> str:
    return f"{count:,} fault{'s' * (count > 1)}" if count else "no faults"


def _finite(_context: click.Context, _option: click.Parameter, value: float) -> float:
    if not math.isfinite(value):
        raise click.BadParameter("it must be a finite number")
    return value


@click.command(context_settings={"show_default": True})
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@file_option(
    "-c",
    "--config",
    help="Further hosts and links. [default: DIR/veriproxy.yaml, if it exists]",
)
@click.option(
    "--from",
    "sources",
    metavar="HOST=INTERFACE",
    required=True,
    multiple=True,
    help="Send as this host, on the interface that leads to its port. Repeatable.",
)
@click.option(
    "--to",
    "sinks",
    metavar="HOST=INTERFACE",
    required=True,
    multiple=True,
    help="Collect what reaches this host. Repeatable.",
)
@click.option("--match", metavar="MATCH", default="", help="Send only packets that match this.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0.01),
    default=1000,
    callback=_finite,
    help="Probes a second from each source.",
)
@click.option(
    "--wait",
    metavar="SECONDS",
    type=click.FloatRange(0, min_open=True),
    default=1,
    callback=_finite,
    help="How long a probe may take.",
)
@click.option(
    "--attempts", type=click.IntRange(min=2), default=3, help="Losses in a row that make a black hole."
)
@click.option("--watch", is_flag=True, help="Probe until interrupted, and report faults as they come and go.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def probe(
    directory: Path,
    config: Path | None,
    sources: tuple[str, ...],
    sinks: tuple[str, ...],
    match: str,
    rate: float,
    wait: float,
    attempts: int,
    watch: bool,
    as_json: bool,
) -> None:
    """Send probes through every rule between hosts, and check the paths that they record.

    An INTERFACE is a name, or NAMESPACE/NAME with a network namespace or the id of a process in one. With
    --to it may be pcap:PIPE or pcap:- for a live capture from another machine. The exit status is 0 if every
    rule is confirmed, 1 for a fault, 2 for bad input, and 3 if something is undecided.
    """
    from veriproxy.cli.p4 import require_extra

    require_extra()
    from veriproxy.p4.paths import report
    from veriproxy.p4.paths.plan import start_plan
    from veriproxy.p4.paths.prober import Pace, Prober
    from veriproxy.p4.paths.reading import Reader
    from veriproxy.p4.paths.wire import STREAM, Interface
    from veriproxy.p4.tutorial import read_network

    if watch and as_json:
        raise click.UsageError("--json prints the result of one round, so it can't be used with --watch.")
    reader = Reader(read_network(directory, config))
    starts, ends = (
        _ends(reader.network.topology, flag, given) for flag, given in (("--from", sources), ("--to", sinks))
    )
    with ExitStack() as stack:
        senders = {
            host.at: stack.enter_context(closing(Interface(place, listen=False)))
            for host, place in starts.items()
        }
        collectors: dict[Port, Collector] = {  # before the plan, which can take long
            host.at: stack.enter_context(closing(Interface(place, listen=True)))
            for host, place in ends.items()
            if not place.startswith(STREAM)
        }
        plan = start_plan(reader, list(starts), list(ends), match)
        collectors |= {host.at: _stream(place) for host, place in ends.items() if place.startswith(STREAM)}
        prober = Prober(reader, plan, senders, collectors, Pace(rate, wait, attempts))
        if watch and plan.probes:
            _watch(prober, plan)
        result = prober.run(planned=lambda: _echo_plan(plan))
    if as_json:
        click.echo(json.dumps(report.round_json(plan, result)))
    else:
        for text in report.fault_paragraphs(result.faults):
            click.echo(text)
        click.echo(f"{report.round_line(plan, result)}: {_faults(len(result.faults.groups))}")
    if result.faults.groups:
        raise SystemExit(ExitStatus.VIOLATION)
    sure = plan.probes and plan.rules <= result.confirmed and not result.undecided + plan.undecided
    raise SystemExit(ExitStatus.OK if sure else ExitStatus.UNDECIDED)


def _echo_plan(plan: Plan) -> None:
    for note in plan.notes:
        click.echo(printable(note), err=True)
    click.echo(f"Probes: {len(plan.probes):,}. Rules: {len(plan.rules):,}. Paths: {plan.paths:,}.", err=True)


def _ends(topology: Topology, flag: str, given: Sequence[str]) -> dict[Host, str]:
    from veriproxy.formats.text import excerpt

    hosts = {host.name: host for host in topology.hosts}
    ends: dict[Host, str] = {}
    for text in given:
        name, _, place = text.partition("=")
        if not place:
            raise InputError(f"{excerpt(text)} names no interface: write HOST=INTERFACE, as in h1=eth0", flag)
        if name not in hosts:
            raise InputError(f"no host is named {excerpt(name)}{suggest(name, hosts)}", flag)
        if hosts[name] in ends or place in ends.values():
            raise InputError(f"{excerpt(text)} repeats a host or an interface", flag)
        ends[hosts[name]] = place
    return ends


def _stream(place: str) -> Collector:
    from veriproxy.p4.paths.wire import Stream

    stream = Stream(place)
    click.echo(printable(f"Waiting for the capture on {place} to start."), err=True)
    stream.wait()
    return stream


def _watch(prober: Prober, plan: Plan) -> None:
    """Prints a round's totals when they change. Only an exception ends it."""
    from veriproxy.p4.paths.report import round_line
    from veriproxy.report.faults import format_fault, format_repaired

    standing: dict[Hashable, Group] = {}
    last = ""

    def found(group: Group) -> None:
        if group.key not in standing:
            click.echo(format_fault(group.fault) + "\n")

    while True:
        result = prober.run(found, lambda: None if last else _echo_plan(plan))
        for key, group in standing.items():
            if key not in result.faults.groups:
                click.echo(format_repaired(group.fault) + "\n")
        standing = result.faults.groups
        if last != (last := f"{round_line(plan, result)}: {_faults(len(standing))}"):
            click.echo(last)
        prober.rest()
