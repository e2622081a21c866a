"""`veriproxy run`: the proxy."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from veriproxy.errors import InputError

if TYPE_CHECKING:
    from veriproxy.formats.config import Config


@click.command("run")
@click.option(
    "-c",
    "--config",
    "path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The configuration.  [default: veriproxy.yaml, if it exists]",
)
@click.option(
    "--listen", metavar="tcp:IP:PORT", help="Where switches connect.  [default: tcp:127.0.0.1:6633]"
)
@click.option("--controller", metavar="tcp:IP:PORT", help="The controller.  [default: tcp:127.0.0.1:6653]")
@click.option("--http", metavar="IP:PORT|off", help="Where the status page is.  [default: 127.0.0.1:9653]")
@click.option(
    "--events",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Append each event to this file, as a line of JSON.",
)
def command(
    path: Path | None, listen: str | None, controller: str | None, http: str | None, events: Path | None
) -> None:
    """Verify changes on their way from a controller to its switches.

    Point the switches at the listening address. It runs until SIGINT or SIGTERM.
    """
    from veriproxy.formats.config import load_config, with_known_controllers
    from veriproxy.formats.http import parse_http
    from veriproxy.proxy.server import run
    from veriproxy.report.events import Reporter
    from veriproxy.verify.verifier import Verifier
    from veriproxy.web.site import Site

    config = _with_addresses(load_config(path), listen=listen, controller=controller)
    config = with_known_controllers(config)
    if http is not None:
        try:
            config = replace(config, http=parse_http(http))
        except InputError as error:
            raise error.at("--http") from None
    if any(channel.listen.tls or channel.controller.tls for channel in config.channels):
        raise InputError("this version has no TLS, so an address starts with tcp:")
    verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
    reporter = Reporter(events or config.events, sys.stdout)
    try:
        run(config, verifier, reporter, [Site])
    finally:
        reporter.close()


def _with_addresses(config: "Config", **flags: str | None) -> "Config":
    from veriproxy.formats.config import parse_address

    for key, text in flags.items():
        if text is None:
            continue
        try:
            if len(config.channels) > 1:
                raise InputError(f"the configuration has {len(config.channels)} channels, so change it there")
            channel, address = config.channels[0], parse_address(text)
            channel = (
                replace(channel, listen=address) if key == "listen" else replace(channel, controller=address)
            )
            config = replace(config, channels=(channel,))
        except InputError as error:
            raise error.at(f"--{key}") from None
    return config
