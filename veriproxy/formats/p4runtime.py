"""The key `p4runtime` of veriproxy.yaml: where controllers reach the P4Runtime proxy, and it the devices."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from veriproxy.formats import schema
from veriproxy.formats.addresses import Address, parse_address
from veriproxy.formats.channels import Credentials, read_credentials
from veriproxy.formats.document import Document

P4RUNTIME_PORT = 9559


@dataclass(frozen=True, slots=True)
class DeviceConfig:
    """One switch's P4Runtime server."""

    address: Address
    id: int | None = None  # None is the one that the tutorials give it
    listen: Address | None = None  # None is the shared address
    server_name: str = ""  # in its certificate, if that doesn't have the address's host
    place: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True)
class P4RuntimeConfig:
    listen: Address = field(default=Address("127.0.0.1", P4RUNTIME_PORT))
    devices: Mapping[str, DeviceConfig] = field(default_factory=dict)  # with none, the tutorials' addresses
    timeout: float = schema.DEFAULT_DEVICE_TIMEOUT  # seconds
    ssl: Credentials = field(default=Credentials())  # towards controllers
    device_ssl: Credentials = field(default=Credentials())  # the files that differ towards devices


def parse_grpc_address(text: str) -> Address:
    """Also reads HOST:PORT, as gRPC's own tools write it. The port is P4Runtime's if it is left out."""
    text = text.strip()
    scheme, rest = (text[:4], text[4:]) if re.match("(?i)(tcp|ssl):", text) else ("tcp:", text)
    return parse_address(scheme + (rest if re.search(r":[^]]*$", rest) else f"{rest}:{P4RUNTIME_PORT}"))


def read_p4runtime(document: Document, entry: schema.P4RuntimeEntry) -> P4RuntimeConfig:
    def address(text: str, *keys: str) -> Address:
        with document.at("p4runtime", *keys):
            return parse_grpc_address(text)

    devices = {
        name: DeviceConfig(
            address(device.address, "devices", name, "address"),
            device.id,
            address(device.listen, "devices", name, "listen") if device.listen else None,
            device.server_name or "",
            document.place(["p4runtime", "devices", name]),
        )
        for name, device in entry.devices.items()
    }
    return P4RuntimeConfig(
        address(entry.listen, "listen") if entry.listen else P4RuntimeConfig().listen,
        devices,
        entry.timeout,
        read_credentials(document, entry.ssl, "p4runtime", "ssl"),
        read_credentials(document, entry.ssl.device, "p4runtime", "ssl", "device"),
    )
