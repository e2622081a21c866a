"""`veriproxy demo`: the proxy at work on a private network."""

from __future__ import annotations

import os
import select
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from veriproxy.cli import ExitStatus

if TYPE_CHECKING:
    from veriproxy.lab.ring import Ring


@click.command("demo")
@click.option("--keep", is_flag=True, help="Leave the network and its status page running, until Ctrl-C.")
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
            story = Story(ring, click.echo)
            story.tell()
            if keep:
                _keep(ring, story.encores())
    except MissingProgram as error:
        click.echo(error, err=True)
        sys.exit(ExitStatus.BAD_INPUT)
    except LabError as error:
        click.echo(f"The demo failed: {error}", err=True)
        sys.exit(ExitStatus.VIOLATION)
    click.echo("\nThe network is gone. To guard your own, see `veriproxy run --help`.")
    if not keep:
        click.echo("`veriproxy demo --keep` leaves it up, with the proxy's status page.")


def _keep(ring: Ring, encores: Iterator[None]) -> None:
    with suppress(KeyboardInterrupt):
        click.echo(
            "\nThe network stays up until Ctrl-C. In another terminal, try:\n"
            f"  export OVS_RUNDIR={ring.folder}\n"
            "  ovs-ofctl dump-flows s3\n"
            "  ovs-appctl ofproto/trace s1 in_port=1,ip,nw_dst=10.0.3.200\n"
            "  cat $OVS_RUNDIR/veriproxy.yaml $OVS_RUNDIR/events.jsonl\n\n"
            f"The status page is at {ring.page_url}\n"
            "Watch it, and press Enter here for the controller's next mistake."
        )
        while True:
            ring.ovs.workspace.check()
            for _ in range(_enters(0.5)):
                next(encores)


def _enters(seconds: float) -> int:
    """How many lines are typed. Input that has ended, or a terminal that another job has, is not read."""
    with suppress(OSError, ValueError):
        if not select.select([0], [], [], seconds)[0]:
            return 0
        if (not os.isatty(0) or os.tcgetpgrp(0) == os.getpgrp()) and (typed := os.read(0, 100)):
            return typed.count(b"\n")
    time.sleep(seconds)
    return 0
