"""`veriproxy trace`: follows one packet through a snapshot."""

import json
from pathlib import Path

import click

from veriproxy.errors import InputError


@click.command()
@click.argument("snapshot", type=click.Path(path_type=Path))
@click.argument("place", metavar="SWITCH:PORT")
@click.argument("packet")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--dot", is_flag=True, help="Print the packet's graph for Graphviz.")
def command(snapshot: Path, place: str, packet: str, as_json: bool, dot: bool) -> None:
    """Follow one packet across a saved network, hop by hop and rule by rule.

    The packet enters at SWITCH:PORT, or at a host's port. PACKET is spelt as a match, as in
    "tcp,nw_dst=10.0.0.2,tp_dst=80", and the fields that it leaves out are zero.
    """
    if as_json and dot:
        raise click.UsageError("--json and --dot can't be used together")
    from veriproxy.formats.snapshot import read_snapshot
    from veriproxy.model.change import PortChange
    from veriproxy.model.match import Match
    from veriproxy.model.topology import PortFlag
    from veriproxy.report.dot import format_dot
    from veriproxy.report.json import outcome_json
    from veriproxy.report.text import format_outcomes
    from veriproxy.verify.verifier import Verifier

    network = read_snapshot(snapshot)
    names = network.names
    port = network.find_port(place)
    try:
        header = Match.parse(packet, names.of(port.switch, add=False))
        in_port, is_given = header.get("in_port")
        if is_given and in_port != port.number:
            raise InputError(f"its in_port is not {place}")
    except InputError as error:
        raise error.at("PACKET") from None

    verifier = Verifier(network.config.topology, ())
    unlisted = [] if port.switch in network.listed else [PortChange(port, PortFlag.PRESENT)]
    verifier.load([*network.changes, *unlisted])
    outcomes = verifier.trace(port, header)
    if as_json:
        click.echo(json.dumps({"outcomes": [names.respell_json(outcome_json(o)) for o in outcomes]}))
    elif dot:
        click.echo(names.respell(format_dot(outcomes, port_label=names.label), quotes=False))
    else:
        click.echo(names.respell(format_outcomes(outcomes, port_label=names.label)))
