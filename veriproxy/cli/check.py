"""`veriproxy check`: verifies saved dumps, with no proxy."""

import json
import os
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

import click

from veriproxy.errors import InputError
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
@click.option(
    "--html",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Also write the status page's view of the result, as one file.",
)
def command(snapshot: Path, baseline: Path | None, as_json: bool, html: Path | None) -> None:
    """Verify saved flow dumps.

    SNAPSHOT is a folder with a veriproxy.yaml and a NAME.flows for each switch, a zip file of one, or a
    single dump. The exit status is 0 if everything holds, 1 for a violation, 2 for bad input, and 3 if
    something is undecided.
    """
    from veriproxy.cli import _offline
    from veriproxy.formats.snapshot import read_snapshot

    if html:
        _check_destination(html)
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

    if html:
        from veriproxy.web.standalone import standalone_page

        _write(
            html,
            standalone_page(network, verifier, findings, str(snapshot), str(baseline) if baseline else None),
        )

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


def _check_destination(path: Path) -> None:
    """An earlier page may be replaced, but not the dump that `--html s1.flows s2.flows` would name."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(100).lower()
            if start and b"<!doctype html" not in start and path.suffix.lower() not in (".html", ".htm"):
                raise InputError("it exists and is not an HTML file; name another for --html", str(path))
        elif path.is_dir():
            raise InputError("it is a folder; name a file for --html", str(path))
        elif not path.parent.is_dir():
            raise InputError(f"can't write it: there is no folder {path.parent}", str(path))
    except OSError as error:
        raise InputError(f"can't write it: {error.strerror}", str(path)) from None


def _write(path: Path, text: str) -> None:
    """A failure leaves an earlier file as it was. A device or a pipe is written to directly."""
    target = path.resolve()
    draft = target.with_name(f".veriproxy-{os.getpid()}.html")
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, "utf-8")
        else:
            draft.write_text(text, "utf-8")
            draft.replace(target)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InputError(f"can't write it: {error.strerror}", str(path)) from None
