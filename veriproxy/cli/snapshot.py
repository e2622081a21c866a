"""`veriproxy snapshot`: saves the state of running switches."""

from pathlib import Path

import click


@click.command()
@click.argument("folder", metavar="SNAPSHOT", type=click.Path(path_type=Path))
@click.argument("targets", metavar="[[NAME=]SWITCH]...", nargs=-1)
@click.option(
    "-c",
    "--config",
    "config_path",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Take switch names, links, hosts and invariants from this configuration.",
)
def command(folder: Path, targets: tuple[str, ...], config_path: Path | None) -> None:
    """Save the rules, groups and ports of running switches, for check and trace.

    SNAPSHOT is a new folder. A SWITCH is what ovs-ofctl takes: a bridge's name, tcp:IP:PORT or unix:PATH.
    With none, every bridge of this machine's Open vSwitch is saved.
    """
    from veriproxy.formats.ofctl import capture
    from veriproxy.formats.save import check_destination, write_folder
    from veriproxy.report.escape import printable

    check_destination(folder)
    files = capture(targets, config_path, folder)
    write_folder(folder, files)
    switches = [name.removesuffix(".flows") for name in files if name.endswith(".flows")]
    click.echo(printable(f"Saved {', '.join(switches)} in {folder}"))
