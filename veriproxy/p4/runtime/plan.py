"""What the proxy makes of a configuration before it touches a socket: who is where, and with what TLS."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import grpc

from veriproxy.errors import InputError, suggest
from veriproxy.formats.addresses import Address
from veriproxy.formats.channels import Credentials
from veriproxy.formats.p4runtime import DeviceConfig, P4RuntimeConfig
from veriproxy.formats.text import excerpt
from veriproxy.proxy.certificates import context_for, read_pem

TUTORIAL_PORT = 50051  # of the device with id 0; the others follow


@dataclass(frozen=True, slots=True)
class Route:
    """The way from controllers to one switch."""

    switch: str
    device_id: int
    listen: Address
    address: Address
    server_name: str = ""


def target(address: Address) -> str:
    """As gRPC writes it."""
    return str(address).partition(":")[2]


def routes(config: P4RuntimeConfig, tutorial_ids: Mapping[str, int]) -> list[Route]:
    """`tutorial_ids` has every switch of the network, with the device id that the tutorials give it."""
    devices = config.devices or {
        name: DeviceConfig(Address("127.0.0.1", TUTORIAL_PORT + number))
        for name, number in tutorial_ids.items()
    }
    listening = {(device.listen or config.listen).endpoint for device in devices.values()}
    found: list[Route] = []
    for name, device in devices.items():
        if name not in tutorial_ids:
            raise InputError(f"no switch is named {excerpt(name)}{suggest(name, tutorial_ids)}", device.place)
        number = tutorial_ids[name] if device.id is None else device.id
        route = Route(name, number, device.listen or config.listen, device.address, device.server_name)
        if route.address.endpoint in listening:
            raise InputError(f"{route.address} is where the proxy itself listens", device.place)
        if cause := next(filter(None, (_clash(route, other) for other in found)), None):
            raise InputError(cause, device.place)
        found.append(route)
    return found


def _clash(route: Route, other: Route) -> str | None:
    together = route.listen.endpoint == other.listen.endpoint
    if together and route.listen != other.listen:
        return f"{other.switch} is served at {other.listen}, so that port can't also be {route.listen}"
    if route.device_id != other.device_id:
        return None
    if route.address.endpoint == other.address.endpoint:
        return f"{other.switch} is device {route.device_id} at {route.address} too"
    if together:
        return f"{other.switch} has the device id {route.device_id} too, so give one of them its own `listen`"
    return None


def server_credentials(address: Address, files: Credentials, warn: Callable[[str], None]) -> object:
    """None without TLS. With an authority, controllers must show a certificate that it has signed."""
    if not address.tls:
        return None
    if not (files.private_key and files.certificate):
        raise InputError(
            f"{address} needs private_key and certificate under `p4runtime.ssl` "
            "(or --private-key and --certificate)"
        )
    context_for(address, replace(files, ca_cert=files.ca_cert or files.certificate), True, warn)
    key, chain, authorities = read_pem(files)
    return grpc.ssl_server_credentials([(key, chain)], authorities, require_client_auth=bool(authorities))


def channel_credentials(address: Address, files: Credentials, warn: Callable[[str], None]) -> object:
    """None without TLS. A certificate of the proxy's own is optional."""
    if not address.tls:
        return None
    if not files.ca_cert:
        raise InputError(f"{address} needs ca_cert under `p4runtime.ssl.device` (or --device-ca-cert)")
    context_for(address, files, False, warn)
    key, chain, authorities = read_pem(files)
    return grpc.ssl_channel_credentials(authorities, key, chain)
