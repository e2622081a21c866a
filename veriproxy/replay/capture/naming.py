"""Gives each captured connection the name of its switch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import ip_address

from veriproxy.errors import InputError, suggest
from veriproxy.formats.config import check_name
from veriproxy.formats.pcap import Endpoint
from veriproxy.formats.text import decimal, excerpt
from veriproxy.replay.capture.connections import Connection, address

_LISTED = 5


@dataclass(frozen=True, slots=True)
class Alias:
    """The user's word for which switch is at an address."""

    name: str
    host: bytes
    port: int | None

    @classmethod
    def parse(cls, text: str) -> "Alias":
        """Reads NAME=IP or NAME=IP:PORT, with IPv6 in brackets before a port."""
        name, _, place = text.partition("=")
        host, port = place.removeprefix("tcp:"), None
        if host.count(":") == 1 or "]:" in host:
            host, _, digits = host.rpartition(":")
            port = decimal(digits, 65535, "port")
        try:
            packed = ip_address(host.strip("[]")).packed
        except ValueError:
            raise InputError(f"{excerpt(text)} is not NAME=IP or NAME=IP:PORT") from None
        return cls(check_name(name, "switch"), packed, port)

    def covers(self, end: Endpoint) -> bool:
        return end.host == self.host and self.port in (None, end.port)


def name_identified(
    channels: Sequence[Connection], configured: Mapping[str, int | None], aliases: Sequence[Alias]
) -> None:
    """Names those with a datapath id or an alias."""
    names = {datapath_id: name for name, datapath_id in configured.items() if datapath_id is not None}
    for alias in sorted(aliases, key=lambda alias: alias.port is None):
        if configured and alias.name not in configured:
            raise InputError(
                f'no switch is named "{alias.name}"{suggest(alias.name, configured)}', "--switch"
            )
        covered = [one for one in channels if alias.covers(one.switch)]
        if not covered:
            places = list(dict.fromkeys(address(one.switch) for one in channels))
            listed = ", ".join(places[:_LISTED]) + (", ..." if len(places) > _LISTED else "")
            raise InputError(f"no switch is at {alias.name}'s address; the capture has {listed}", "--switch")
        for one in (one for one in covered if not one.name):
            if one.datapath_id is None:
                one.name = alias.name
            elif one.datapath_id not in names and alias.name not in names.values():
                names[one.datapath_id] = alias.name
            elif alias.port and names.get(one.datapath_id) != alias.name:
                cause = f"the switch at {address(one.switch)} has the datapath id {one.datapath_id:016x}"
                raise InputError(f"{cause}, which is not {alias.name}'s", "--switch")
    listening: dict[Endpoint, str] = {}
    for one in channels:
        if one.datapath_id is not None:
            one.name = listening[one.switch] = names.get(one.datapath_id, f"{one.datapath_id:016x}")
    for one in channels:  # a switch that listens has the same port on every connection
        one.name = one.name or listening.get(one.switch, "")


def name_the_rest(channels: Sequence[Connection], configured: Mapping[str, int | None]) -> list[Connection]:
    """Names them by their switches' addresses, and returns them. A lone switch is the one configured."""
    rest = [one for one in channels if not one.name]
    if len(configured) == 1 and len(rest) == len(channels) and len({one.switch for one in rest}) == 1:
        for one in rest:
            (one.name,) = configured
        return []
    for one in rest:
        one.name = f"{ip_address(one.switch.host)}_{one.switch.port}".replace(":", "_")
    return rest
