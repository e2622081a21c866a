"""`veriproxy p4`: the commands for P4 networks, and of those `check`."""

import json
import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import click

from veriproxy.cli import ExitStatus, _p4_paths
from veriproxy.cli._options import file_option
from veriproxy.cli._p4_run import run
from veriproxy.errors import InputError
from veriproxy.report.escape import printable


def require_extra() -> None:
    """Each command calls it, so that their help needs no extra."""
    if find_spec("finsy") is None:
        raise InputError("the P4 commands need the extra p4; install it with: pip install 'veriproxy[p4]'")


@click.group()
def command() -> None:
    """Verify P4 networks: their table entries, writes and real paths."""


command.add_command(run)
command.add_command(_p4_paths.probe)


@command.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@file_option(
    "-c",
    "--config",
    help="The invariants to check. [default: DIR/veriproxy.yaml, or else loop and blackhole]",
)
@file_option(
    "--pcap",
    help="Also compare the paths in this capture's MRI records with the model.",
)
@click.option("--at", metavar="SWITCH:PORT", help="Where the capture was taken.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(directory: Path, config: Path | None, pcap: Path | None, at: str | None, as_json: bool) -> None:
    """Verify a P4 network's table entries, and the paths of captured packets.

    DIR is laid out as an exercise of p4lang/tutorials, after make: topology.json, each switch's runtime
    JSON, and the compiled program with its P4Info. The exit status is 0 if everything holds, 1 for a
    violation or a fault, 2 for bad input, and 3 if something is undecided.
    """
    require_extra()
    if (pcap is None) != (at is None):
        raise click.UsageError("--pcap and --at go together.")
    raise SystemExit(_check(directory, config, pcap, at or "", as_json))


def _check(directory: Path, config: Path | None, pcap: Path | None, at: str, as_json: bool) -> int:
    from veriproxy.cli import _offline
    from veriproxy.p4.tutorial import lacks_topology, read_network
    from veriproxy.report.json import finding_json
    from veriproxy.report.text import format_finding

    if pcap and not config and lacks_topology(directory):
        return _list_records(directory, pcap, as_json)
    network = read_network(directory, config)
    comparison = _p4_paths.compare_capture(network, pcap, at) if pcap else None
    with redirect_stdout(sys.stderr):  # a plugin may print
        found = (*network.violations, *network.expired_violations())
    findings = sorted(found, key=lambda finding: not finding.certain)
    for note in network.notes():
        click.echo(printable(note), err=True)
    switches, entries = len(network.switches), sum(one.entry_count for one in network.switches.values())
    errors = network.errors
    if as_json:
        violations = [finding_json(finding) for finding in findings]
        report = {"switches": switches, "entries": entries, "violations": violations, "errors": errors}
        click.echo(json.dumps(report | _p4_paths.capture_json(comparison)))
    else:
        for finding in findings:
            click.echo(format_finding(finding) + "\n")
        counted = f"{entries:,} {'entry' if entries == 1 else 'entries'}"
        click.echo(f"{_offline.counted(switches, 'switch')}, {counted}: {_offline.summary(findings)}")
        _offline.echo_errors(errors)
        if comparison:
            _p4_paths.echo_capture(comparison)
    statuses = {_offline.status(findings, errors), _p4_paths.capture_status(comparison)}
    return ExitStatus.VIOLATION if ExitStatus.VIOLATION in statuses else max(statuses)


def _list_records(directory: Path, pcap: Path, as_json: bool) -> int:
    from veriproxy.p4.paths.listing import Listing
    from veriproxy.p4.tutorial import find_program

    listing = Listing(find_program(directory))
    listing.read(pcap)
    note = f"{directory} has no topology.json, so the records are listed, and compared with nothing."
    for text in (note, *listing.notes):
        click.echo(printable(text), err=True)
    if as_json:
        click.echo(json.dumps({"switches": 0, "entries": 0, "violations": [], "errors": {}} | listing.json()))
    else:
        click.echo("\n".join(listing.lines()))
    return ExitStatus.UNDECIDED
