"""The keys of veriproxy.yaml that say who talks to the proxy, and how: `channels`, `ssl` and `allow`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.formats import addresses, schema
from veriproxy.formats.addresses import OPENFLOW_PORT, Address, parse_address, parse_listening_address
from veriproxy.formats.document import Document
from veriproxy.formats.text import excerpt

DEFAULT_LISTEN = Address("127.0.0.1", 6633)
DEFAULT_CONTROLLER = Address("127.0.0.1", OPENFLOW_PORT)


@dataclass(frozen=True, slots=True)
class NamedFile:
    """A file that only the proxy opens, with the key or the flag that names it, for an error."""

    path: Path
    place: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True)
class Credentials:
    """One side's PEM files, by the names of Open vSwitch's SSL table."""

    private_key: NamedFile | None = None
    certificate: NamedFile | None = None
    ca_cert: NamedFile | None = None  # the authority that signs the peers' certificates

    def over(self, other: "Credentials") -> "Credentials":
        """These files, and the other's where there is none."""
        return replace(other, **{f.name: file for f in fields(self) if (file := getattr(self, f.name))})


@dataclass(frozen=True, slots=True)
class Channel:
    """Where switches connect, and the controller that they are passed on to."""

    listen: Address = DEFAULT_LISTEN
    controller: Address = DEFAULT_CONTROLLER
    ssl: Credentials = Credentials()
    controller_ssl: Credentials = Credentials()  # the files that differ towards the controller


@dataclass(frozen=True, slots=True)
class Allowed:
    """An entry under `allow`. It has at most one way to tell the certificate; with none, any will do."""

    datapath_id: int
    certificate: NamedFile | None = None
    fingerprint: str | None = None  # SHA-256, as 64 lower-case hex digits
    common_name: str | None = None
    place: str = field(default="", compare=False)


def read_channels(document: Document, file: schema.ConfigFile) -> tuple[Channel, ...]:
    if file.channels == []:
        raise InputError("give a channel, or leave the key out", document.place(["channels"]))
    shared, shared_far = _both_sides(document, file.ssl, "ssl")
    channels: list[Channel] = []
    for index, entry in enumerate(file.channels or [schema.ChannelEntry()]):
        with document.at("channels", index, "listen"):
            listen = DEFAULT_LISTEN if entry.listen is None else parse_listening_address(entry.listen)
            if listen.port and any(listen.endpoint == other.listen.endpoint for other in channels):
                raise InputError(f"an earlier channel listens on {listen} too")
        with document.at("channels", index, "controller"):
            far = DEFAULT_CONTROLLER if entry.controller is None else parse_address(entry.controller)
        own, own_far = _both_sides(document, entry.ssl, "channels", index, "ssl")
        channels.append(Channel(listen, far, own.over(shared), own_far.over(shared_far)))
    for index, channel in enumerate(channels):
        with document.at("channels", index, "controller"):
            if any(channel.controller.endpoint == other.listen.endpoint for other in channels):
                raise InputError(f"{channel.controller} is where the proxy itself listens")
    return tuple(channels)


def read_allow(
    document: Document, file: schema.ConfigFile, switches: Mapping[str, int | None]
) -> tuple[Allowed, ...] | None:
    if file.allow is None:
        return None
    allowed = []
    for index, entry in enumerate(file.allow):
        with document.at("allow", index, "switch"):
            datapath_id = _datapath_id(entry.switch, switches)
        with document.at("allow", index):
            if [entry.certificate, entry.fingerprint, entry.common_name].count(None) < 2:
                raise InputError("give only one of certificate, fingerprint and common_name")
        with document.at("allow", index, "fingerprint"):
            fingerprint = None if entry.fingerprint is None else _fingerprint(entry.fingerprint)
        certificate = _named(document, entry.certificate, "allow", index, "certificate")
        place = document.place(["allow", index])
        allowed.append(Allowed(datapath_id, certificate, fingerprint, entry.common_name, place))
    return tuple(allowed)


def _both_sides(
    document: Document, entry: schema.SslEntry, *keys: str | int
) -> tuple[Credentials, Credentials]:
    return read_credentials(document, entry, *keys), read_credentials(
        document, entry.controller, *keys, "controller"
    )


def read_credentials(document: Document, entry: schema.PemFiles, *keys: str | int) -> Credentials:
    return Credentials(
        *(_named(document, getattr(entry, f.name), *keys, f.name) for f in fields(Credentials))
    )


def _named(document: Document, text: str | None, *keys: str | int) -> NamedFile | None:
    return None if text is None else NamedFile(document.file(text, *keys), document.place(keys))


def _datapath_id(text: str, switches: Mapping[str, int | None]) -> int:
    if (known := switches.get(text)) is not None:
        return known
    if re.fullmatch(r"(?i)\d[\dxa-f:]*|[\da-f:]{16,}", text.strip()):
        return addresses.datapath_id(text)
    if text in switches:
        raise InputError(f"{text} has no datapath id under `switches`")
    raise InputError(f"no switch is named {excerpt(text)}{suggest(text, switches)}")


def _fingerprint(text: str) -> str:
    """As `openssl x509 -fingerprint -sha256` prints it, with or without the colons and the label."""
    digits = re.sub(r"^sha-?256( fingerprint=|:)|[:\s]", "", text.strip().lower())
    if not re.fullmatch("[0-9a-f]{64}", digits):
        raise InputError(
            f"{excerpt(text)} is not a SHA-256 fingerprint, "
            "which `openssl x509 -noout -fingerprint -sha256 -in FILE` prints"
        )
    return digits
