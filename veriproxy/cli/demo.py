"""`veriproxy demo`: the proxy at work on a private network."""

from __future__ import annotations

import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from veriproxy.cli import ExitStatus

if TYPE_CHECKING:
    from veriproxy.lab.ring import Ring


@click.command("demo")
@click.option("--keep", is_flag=True, help="Leave the network running afterwards, until Ctrl-C.")
def command(keep: bool) -> None:
    """Watch a loop being blocked on real switches.

    Starts a private Open vSwitch, an os-ken controller and the proxy, all on loopback, and removes them
    afterwards. It needs Open vSwitch installed, but not root.
    """
    from veriproxy.lab.errors import LabError, MissingProgram
    from veriproxy.lab.ring import start_ring
    from veriproxy.lab.story import Story

    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))  # by way of the clean-up
    click.echo("Starting three Open vSwitch bridges, a controller, and veriproxy between them.")
    try:
        with start_ring() as ring:
            Story(ring, click.echo).tell()
            if keep:
                _keep(ring)
    except MissingProgram as error:
        click.echo(error, err=True)
        sys.exit(ExitStatus.BAD_INPUT)
    except LabError as error:
        click.echo(f"The demo failed: {error}", err=True)
        sys.exit(ExitStatus.VIOLATION)
    click.echo("\nThe network is gone. To guard your own, see `veriproxy run --help`.")


def _keep(ring: Ring) -> None:
    with suppress(KeyboardInterrupt):
        click.echo(
            "\nThe network stays up until Ctrl-C. In another terminal, try:\n"
            f"  export OVS_RUNDIR={ring.folder}\n"
            "  ovs-ofctl dump-flows s3\n"
            "  ovs-appctl ofproto/trace s1 in_port=1,ip,nw_dst=10.0.3.200\n"
            "  cat $OVS_RUNDIR/veriproxy.yaml $OVS_RUNDIR/events.jsonl"
        )
        while True:
            ring.ovs.workspace.check()
            time.sleep(0.5)
