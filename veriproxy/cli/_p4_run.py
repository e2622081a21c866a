"""`veriproxy p4 run`: the proxy for P4Runtime."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from veriproxy.cli._options import file_option, pem_files
from veriproxy.errors import InputError

if TYPE_CHECKING:
    from veriproxy.formats.config import Config
    from veriproxy.formats.p4runtime import DeviceConfig

T = TypeVar("T")

_DEVICE = "SWITCH=ADDRESS[,id=N][,listen=ADDRESS][,server_name=NAME]"


@click.command("run")
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@file_option("-c", "--config", "path", help="The configuration.  [default: DIR/veriproxy.yaml, if it exists]")
@click.option(
    "--listen",
    metavar="tcp:IP:PORT",
    help="Where controllers connect; ssl: for TLS.  [default: tcp:127.0.0.1:9559]",
)
@click.option(
    "--device",
    "devices",
    metavar="SWITCH=ADDRESS[,id=N]",
    multiple=True,
    help="A switch's P4Runtime server; repeat it for each.  [default: as the tutorials start them, "
    "with ids from 0 at tcp:127.0.0.1:50051 and up]",
)
@click.option(
    "--http", metavar="IP:PORT|off", help="Where /metrics and /healthz are.  [default: 127.0.0.1:9653]"
)
@file_option("--events", help="Append each event to this file, as a line of JSON.")
@click.option("--observe/--no-observe", default=None, help="Refuse nothing; alarm on what would have been.")
@file_option("-p", "--private-key", help="The proxy's key, for ssl: addresses.")
@file_option("--certificate", help="Its certificate.")
@file_option("-C", "--ca-cert", help="The authority that signs its peers'. Controllers must then show one.")
@file_option("--device-private-key", help="Another key towards the devices.")
@file_option("--device-certificate", help="Another certificate towards the devices.")
@file_option("--device-ca-cert", help="Another authority for the devices' certificates.")
def run(directory: Path, path: Path | None, **flags: Any) -> None:
    """Verify P4Runtime writes on their way to the devices.

    DIR has the topology, and the entries are read from the devices. Point the controller at the listening
    address. It runs until SIGINT or SIGTERM.
    """
    from veriproxy.cli.p4 import require_extra

    require_extra()
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # the proxy reports failures itself, once
    from veriproxy.p4.runtime import proxy
    from veriproxy.p4.tutorial import read_network

    network = read_network(directory, path, entries=False)
    network.config = _overridden(network.config, flags)
    proxy.run(network)


def _overridden(config: "Config", flags: dict[str, Any]) -> "Config":
    from veriproxy.formats.http import parse_http
    from veriproxy.formats.p4runtime import parse_grpc_address

    if config.audit.mistake:
        raise config.audit.mistake
    settings = config.p4runtime
    return replace(
        config,
        p4runtime=replace(
            settings,
            listen=_parsed("--listen", parse_grpc_address, flags["listen"], settings.listen),
            devices={**settings.devices, **_parsed("--device", _devices, flags["devices"], {})},
            ssl=pem_files(flags, "").over(settings.ssl),
            device_ssl=pem_files(flags, "device-").over(settings.device_ssl),
        ),
        http=_parsed("--http", parse_http, flags["http"], config.http),
        events=flags["events"] or config.events,
        observe=config.observe if flags["observe"] is None else flags["observe"],
    )


def _parsed(flag: str, parse: Callable[[Any], T], given: object, default: T) -> T:
    try:
        return default if given is None else parse(given)
    except InputError as error:
        raise error.at(flag) from None


def _devices(texts: Sequence[str]) -> dict[str, "DeviceConfig"]:
    from veriproxy.formats.p4runtime import DeviceConfig, parse_grpc_address
    from veriproxy.formats.text import excerpt

    devices = {}
    for text in texts:
        (name, _, address), *rest = (part.strip().partition("=") for part in text.split(","))
        options = {key: value for key, _, value in rest}
        if not (address and all(options.values()) and options.keys() <= {"id", "listen", "server_name"}):
            raise InputError(f"expected {_DEVICE}, not {excerpt(text)}")
        number = options.get("id")
        if number and not (number.isdecimal() and len(number) <= 20 and int(number) < 1 << 64):
            raise InputError(f"{excerpt(number)} is not a device id, which is a 64-bit number in decimal")
        if name in devices:
            raise InputError(f"{excerpt(name)} is given twice")
        listen = parse_grpc_address(options["listen"]) if "listen" in options else None
        devices[name] = DeviceConfig(
            parse_grpc_address(address),
            int(number) if number else None,
            listen,
            options.get("server_name", ""),
            "--device",
        )
    return devices
