"""`veriproxy run`: the proxy."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from veriproxy.cli._options import file_option, pem_files
from veriproxy.errors import InputError
from veriproxy.report.escape import printable

if TYPE_CHECKING:
    from veriproxy.formats.channels import Channel
    from veriproxy.formats.config import Config


@dataclass(frozen=True, slots=True)
class _Flags:
    """They override their keys, at each reload too."""

    listen: str | None
    controller: str | None
    http: str | None
    events: Path | None
    observe: bool | None
    private_key: Path | None
    certificate: Path | None
    ca_cert: Path | None
    controller_private_key: Path | None
    controller_certificate: Path | None
    controller_ca_cert: Path | None


@click.command("run")
@file_option("-c", "--config", "path", help="The configuration.  [default: veriproxy.yaml, if it exists]")
@click.option(
    "--listen",
    metavar="tcp:IP:PORT",
    help="Where switches connect; ssl: for TLS.  [default: tcp:127.0.0.1:6633]",
)
@click.option(
    "--controller", metavar="tcp:IP:PORT", help="The controller; ssl: for TLS.  [default: tcp:127.0.0.1:6653]"
)
@click.option("--http", metavar="IP:PORT|off", help="Where the status page is.  [default: 127.0.0.1:9653]")
@file_option("--events", help="Append each event to this file, as a line of JSON.")
@file_option("--record", help="Save every change in this file, as a trace for `veriproxy replay`.")
@click.option(
    "--observe/--no-observe", default=None, help="Block and hold nothing; alarm on what would have been."
)
@click.option(
    "--check-config", is_flag=True, help="Check the configuration, plugins and certificates, and end."
)
@file_option("-p", "--private-key", help="The proxy's key, for ssl: addresses.")
@file_option("--certificate", help="Its certificate.")
@file_option("-C", "--ca-cert", help="The certificate of the authority that signs its peers'.")
@file_option("--controller-private-key", help="Another key towards the controller.")
@file_option("--controller-certificate", help="Another certificate towards the controller.")
@file_option("--controller-ca-cert", help="Another authority for the controller's certificate.")
def command(path: Path | None, record: Path | None, check_config: bool, **options: Any) -> None:
    """Verify changes on their way from a controller to its switches.

    Point the switches at the listening address. It runs until SIGINT or SIGTERM, and SIGHUP makes it read its
    configuration again.
    """
    from veriproxy.formats.config import CONFIG_NAME
    from veriproxy.proxy import service
    from veriproxy.proxy.recorder import Recording
    from veriproxy.web.site import Site

    flags = _Flags(**options)
    if path is None and Path(CONFIG_NAME).exists():
        path = Path(CONFIG_NAME)  # if it goes missing, a reload fails and doesn't take the defaults
    if not check_config:
        recording = [] if record is None else [partial(Recording, record)]
        service.run(
            partial(_load, path, flags),
            partial(_load_again, path, flags, _is_empty(path)),
            [Site, *recording],
        )
        return
    for warning in service.check(_load(path, flags)):
        click.echo(printable(warning), err=True)
    click.echo(
        printable(f"{path} is valid" if path else f"there is no {CONFIG_NAME}; the defaults are valid")
    )


def _load(path: Path | None, flags: _Flags) -> "Config":
    from veriproxy.formats.config import load_config, with_known_controllers
    from veriproxy.formats.http import parse_http

    config = load_config(path)
    try:
        http = config.http if flags.http is None else parse_http(flags.http)
    except InputError as error:
        raise error.at("--http") from None
    for flag, text in (("--listen", flags.listen), ("--controller", flags.controller)):
        if text is not None and (count := len(config.channels)) > 1:
            raise InputError(f"the configuration has {count} channels, so change it there", flag)
    return with_known_controllers(
        replace(
            config,
            channels=tuple(_overridden(channel, flags) for channel in config.channels),
            http=http,
            events=flags.events or config.events,
            observe=config.observe if flags.observe is None else flags.observe,
        )
    )


def _load_again(path: Path | None, flags: _Flags, began_empty: bool) -> "Config":
    """A pipe that has been read, or a file that is being written, would pass for one with no policies."""
    if path and not began_empty and _is_empty(path):
        raise InputError("it is empty; for the defaults, write {} in it", str(path))
    if path and not began_empty and path.exists() and not path.is_file():
        raise InputError("only a regular file can be read again", str(path))
    return _load(path, flags)


def _is_empty(path: Path | None) -> bool:
    try:
        return path is not None and (path.is_file() or path.is_char_device()) and not path.stat().st_size
    except OSError:
        return False


def _overridden(channel: "Channel", flags: _Flags) -> "Channel":
    from veriproxy.formats.addresses import parse_address, parse_listening_address

    flag = "--listen"
    try:
        listen = channel.listen if flags.listen is None else parse_listening_address(flags.listen)
        flag = "--controller"
        controller = channel.controller if flags.controller is None else parse_address(flags.controller)
    except InputError as error:
        raise error.at(flag) from None
    if listen.port and listen.endpoint == controller.endpoint:
        raise InputError(f"the controller's address, {controller}, is where the proxy itself listens")
    near, far = pem_files(asdict(flags), ""), pem_files(asdict(flags), "controller-")
    return replace(
        channel,
        listen=listen,
        controller=controller,
        ssl=near.over(channel.ssl),
        controller_ssl=far.over(channel.controller_ssl),
    )
