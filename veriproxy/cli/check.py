"""`veriproxy check`: verifies saved dumps, with no proxy."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from veriproxy.report.escape import printable


@click.command()
@click.argument("snapshot", type=click.Path(path_type=Path))
@click.option(
    "--baseline",
    metavar="SNAPSHOT",
    type=click.Path(path_type=Path),
    help="Report only what is new since this snapshot.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(snapshot: Path, baseline: Path | None, as_json: bool) -> None:
    """Verify saved flow dumps.

    SNAPSHOT is a folder with a veriproxy.yaml and a NAME.flows for each switch, or a single dump. The exit
    status is 0 if everything holds, 1 for a violation, 2 for bad input, and 3 if something is undecided.
    """
    from veriproxy.cli import _offline
    from veriproxy.formats.snapshot import read_snapshot

    network = read_snapshot(snapshot)
    before = None if baseline is None else read_snapshot(baseline, like=network)
    with redirect_stdout(sys.stderr):  # a plugin may print
        verifier = _offline.verify_snapshot(network)
        findings = verifier.added_since(_offline.verify_snapshot(before)) if before else verifier.violations
    findings = tuple(sorted(findings, key=lambda finding: not finding.certain))
    _offline.warn_if_unlinked(network.config.topology)
    _offline.warn_if_sender_needed(network.config.policies)
    for name, switch in verifier._closed_entries():
        click.echo(printable(f"{name} checks nothing from {switch}, which has no live edge port."), err=True)
    for name in () if before else verifier._transient_names():
        click.echo(f"{printable(name)} is about changes, so it finds nothing without --baseline.", err=True)

    switches, rules = len(verifier.switches), verifier.rule_count
    errors = verifier.errors
    if as_json:
        violations = _offline.findings_json(findings, network.names)
        click.echo(
            json.dumps({"switches": switches, "rules": rules, "violations": violations, "errors": errors})
        )
    else:
        _offline.echo_findings(findings, network.names)
        found = _offline.summary(findings, "new violation" if before else "violation")
        click.echo(f"{_offline.counted(switches, 'switch')}, {_offline.counted(rules, 'rule')}: {found}")
        _offline.echo_errors(errors)
    raise SystemExit(_offline.status(findings, errors))
