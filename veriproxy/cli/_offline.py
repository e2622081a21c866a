"""What `check`, `trace` and `replay` share: loading a snapshot, and reporting with its ports' names."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import click

from veriproxy.cli import ExitStatus
from veriproxy.formats.names import PortNames
from veriproxy.formats.snapshot import Snapshot
from veriproxy.model.topology import Topology
from veriproxy.report.escape import printable
from veriproxy.report.json import finding_json
from veriproxy.report.text import format_finding, format_resolved
from veriproxy.verify.policy import Policy
from veriproxy.verify.verdict import Finding
from veriproxy.verify.verifier import Verifier


def verify_snapshot(snapshot: Snapshot) -> Verifier:
    """A Verifier that holds the snapshot and has checked it."""
    config = snapshot.config
    verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
    verifier._check_ports(snapshot.require_port)
    verifier.load([*snapshot.changes, *snapshot.stand_in_ports()])
    return verifier


def warn_if_unlinked(topology: Topology) -> None:
    """A pass says little about a network whose switches are checked one by one."""
    linked = {port.switch for link in topology.links for port in (link.source, link.target)}
    alone = [switch for switch in topology.switches if switch not in linked]
    if len(alone) > 1:
        listed = ", ".join(alone[:5]) + (", ..." if len(alone) > 5 else "")
        click.echo(
            f"{len(alone)} switches have no links ({listed}), so no loop or black hole between them can be "
            "found. Give the `links` in veriproxy.yaml.",
            err=True,
        )


def warn_if_sender_needed(policies: Iterable[Policy], senders: Collection[str] = ()) -> None:
    """`senders` are the controllers that a recording or a capture has changes from."""
    for policy in policies:
        controller = policy.options.get("controller") if policy.check == "slice" else None
        if controller and controller not in senders:
            cause = "no file says which controller sent a rule"
            if senders:
                cause = f"no change here is from {controller}, only from {', '.join(sorted(senders))}"
            click.echo(
                printable(f"{policy.name or policy.check}: {cause}, so only `cookies` count."), err=True
            )


def echo_findings(findings: Iterable[Finding], names: PortNames, *, blocked: bool = False) -> None:
    for finding in findings:
        text = format_finding(finding, blocked, port_label=names.label)
        click.echo(names.respell(text) + "\n")


def echo_resolved(findings: Sequence[Finding], total: int) -> None:
    """`findings` are the first of `total`."""
    lines = [format_resolved(finding) for finding in findings]
    if total > len(findings):
        lines.append(f"(and {total - len(findings):,} more)")
    if lines:
        click.echo("\n".join(lines) + "\n")


def findings_json(findings: Iterable[Finding], names: PortNames) -> list[object]:
    return [names.respell_json(finding_json(finding)) for finding in findings]


def status(findings: Sequence[Finding], errors: Mapping[str, int]) -> ExitStatus:
    """An invariant that raised has left something unchecked, even if no finding of that stands."""
    if any(finding.certain for finding in findings):
        return ExitStatus.VIOLATION
    return ExitStatus.UNDECIDED if findings or errors else ExitStatus.OK


def summary(findings: Sequence[Finding], noun: str = "violation") -> str:
    """As in "1 violation, 2 uncertain findings"."""
    certain = sum(finding.certain for finding in findings)
    text = counted(certain, noun) if certain else f"no {noun}s"
    uncertain = len(findings) - certain
    return f"{text}, {counted(uncertain, 'uncertain finding')}" if uncertain else text


def echo_errors(errors: Mapping[str, int]) -> None:
    for name, count in errors.items():
        click.echo(f"{printable(name)} failed with an error {counted(count, 'time')}")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("ch") else "s")
