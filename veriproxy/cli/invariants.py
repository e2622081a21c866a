"""`veriproxy invariants`: lists what a configuration can check."""

import json
import textwrap
from pathlib import Path

import click

from veriproxy.report.escape import printable


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option(
    "-c",
    "--config",
    "path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also list this configuration's plugins.  [default: veriproxy.yaml, if it exists]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(names: tuple[str, ...], path: Path | None, as_json: bool) -> None:
    """List the invariants, with their options.

    These are the shipped ones, those of installed packages, and those of the configuration's plugins.
    """
    from dataclasses import asdict

    from veriproxy.formats.config import plugin_files
    from veriproxy.verify.catalogue import Catalogue
    from veriproxy.verify.listing import describe

    catalogue = Catalogue(plugin_files(path))
    functions = {name: catalogue.find(name) for name in names} or catalogue.all()
    entries = [describe(name, function) for name, function in functions.items()]
    if as_json:
        click.echo(json.dumps({"invariants": [asdict(entry) for entry in entries]}))
        return
    for entry in entries:
        lines = [entry.name if entry.source == "veriproxy" else f"{entry.name}  (from {entry.source})"]
        lines += textwrap.wrap(entry.summary, 100, initial_indent="  ", subsequent_indent="  ")
        width = max((len(option.name) for option in entry.options), default=0)
        for option in entry.options:
            note = (
                "required"
                if option.required
                else f"default {option.default}"
                if option.default
                else "optional"
            )
            lines.append(f"    {option.name:<{width}}  {option.type} ({note})")
        click.echo("\n".join(map(printable, lines)) + "\n")
    click.echo("Each also takes name, action, match, except, block_uncertain and on_error.")
