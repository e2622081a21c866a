"""`veriproxy snapshot`: saves the state of running switches, or of Linux routers."""

from pathlib import Path

import click

from veriproxy.errors import InputError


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
@click.option("--all-netns", is_flag=True, help="Save every namespace that `ip netns` lists, as a router.")
def command(folder: Path, targets: tuple[str, ...], config_path: Path | None, all_netns: bool) -> None:
    """Save the rules, groups and ports of running switches, for check and trace.

    SNAPSHOT is a new folder. A SWITCH is what ovs-ofctl takes: a bridge's name, tcp:IP:PORT or unix:PATH.
    With none, every bridge of this machine's Open vSwitch is saved.

    For the routing tables of a Linux router, SWITCH is netns:NAMESPACE, or NAME=netns:/proc/PID/ns/net.
    """
    from veriproxy.formats import ofctl
    from veriproxy.formats.linux import capture as linux
    from veriproxy.formats.save import check_destination, write_folder
    from veriproxy.report.escape import printable

    check_destination(folder)
    if all_netns:
        given = {target.rpartition("netns:")[2] for target in targets}
        targets += tuple(f"netns:{name}" for name in linux.named_namespaces() if name not in given)
        if not targets:
            raise InputError("`ip netns` lists no namespace here", "--all-netns")
    capture = linux.capture if all_netns or any(map(linux.is_namespace, targets)) else ofctl.capture
    files = capture(targets, config_path, folder)
    write_folder(folder, files)
    switches = [name.removesuffix(".flows") for name in files if name.endswith(".flows")]
    click.echo(printable(f"Saved {', '.join(switches)} in {folder}"))
