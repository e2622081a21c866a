"""Reads the `audit` key of the configuration."""

import ipaddress
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from veriproxy.errors import InputError, suggest
from veriproxy.formats.addresses import parse_address
from veriproxy.formats.document import Document
from veriproxy.formats.schema import describe
from veriproxy.formats.text import excerpt
from veriproxy.model.fields import PACKET_BITS
from veriproxy.model.match import Match

DEFAULT_TABLES = 60.0  # seconds
DEFAULT_PROBES = 1000.0  # a second, for `probes: on`
MOST_PROBES = 100_000
_SFLOW = "127.0.0.1", 6343


@dataclass(frozen=True, slots=True)
class Collector:
    """Where sFlow arrives. `agents` names the switch at an agent's address, if its samples don't."""

    host: str = _SFLOW[0]
    port: int = _SFLOW[1]
    agents: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class AuditConfig:
    """None is off."""

    tables: float | None = DEFAULT_TABLES
    sflow: Collector | None = None
    postcards: Match | None = None
    probes: float | None = None
    mistake: InputError | None = field(default=None, compare=False)  # the proxy refuses to run with it


def read_audit(document: Document, audit: object, switch: Callable[[str], str]) -> AuditConfig:
    """`switch` checks a switch's name."""
    if _is_off(audit):
        return AuditConfig(tables=None)
    if audit is None or _is_on(audit):
        return AuditConfig()
    keys = _keys(document, audit, ["tables", "sflow", "postcards", "probes"], "audit")
    with document.at("audit", "tables"):
        tables = _number(keys.get("tables", True), DEFAULT_TABLES, 1e9, "seconds")
    with document.at("audit", "probes"):
        probes = _number(keys.get("probes", False), DEFAULT_PROBES, MOST_PROBES, "probes a second")
    with document.at("audit", "postcards"):
        postcards = _match(keys.get("postcards", False))
    return AuditConfig(tables, _collector(document, keys.get("sflow", False), switch), postcards, probes)


def _keys(document: Document, section: object, known: list[str], *place: str) -> dict[str, object]:
    if not isinstance(section, dict):
        cause = f"expected a mapping with any of {', '.join(known)}, not {describe(section)}"
        raise InputError(cause, document.place(place))
    for key in section:
        if key not in known:
            hint = suggest(str(key).lower(), known) or f" (use {', '.join(known)})"
            raise InputError(f"unknown key{hint}", document.place([*place, key]))
    return {key: value for key, value in section.items() if value is not None}


def _is_off(value: object) -> bool:
    return value is False or (isinstance(value, str) and value.strip().lower() in ("off", "no", "false"))


def _is_on(value: object) -> bool:
    return value is True or (isinstance(value, str) and value.strip().lower() in ("on", "yes", "true"))


def _number(value: object, default: float, most: float, unit: str) -> float | None:
    if _is_on(value):
        return default
    if _is_off(value) or value == 0:
        return None
    if not isinstance(value, int | float) or not 0 < value <= most:
        raise InputError(f"expected off or a number of {unit}, at most {most:,.0f}, not {describe(value)}")
    return float(value)


def _match(value: object) -> Match | None:
    if _is_off(value):
        return None
    if _is_on(value):
        return Match()
    if not isinstance(value, str):
        raise InputError(f'expected a match, such as "tcp,tp_dst=80", or off, not {describe(value)}')
    match = Match.parse(value)
    if match.mask & ~PACKET_BITS:
        raise InputError(
            "expected only fields of the packet itself, as the others differ from switch to switch"
        )
    return match


def _collector(document: Document, value: object, switch: Callable[[str], str]) -> Collector | None:
    if _is_off(value):
        return None
    if not isinstance(value, dict):
        with document.at("audit", "sflow"):
            return Collector(*_endpoint(value))
    keys, agents = _keys(document, value, ["listen", "agents"], "audit", "sflow"), {}
    if not isinstance(listed := keys.get("agents", {}), dict):
        cause = f"expected a mapping such as {{10.0.0.1: s1}}, not {describe(listed)}"
        raise InputError(cause, document.place(["audit", "sflow", "agents"]))
    for address, name in listed.items():
        with document.at("audit", "sflow", "agents", address):
            try:
                agents[str(ipaddress.ip_address(str(address)))] = switch(str(name))
            except ValueError as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(f"{excerpt(str(address))} is not an IP address") from None
    with document.at("audit", "sflow", "listen"):
        return Collector(*_endpoint(keys.get("listen", True)), agents)


def _endpoint(value: object) -> tuple[str, int]:
    if _is_on(value):
        return _SFLOW
    text = str(value).strip().lower() if isinstance(value, str | int) else ""
    if text.isdecimal():
        text = f"{_SFLOW[0]}:{text}"
    found = re.fullmatch(r"(?a)(?:udp:)?(\[[\w:.%]+\]|[\w.-]{1,253})(?::(\d{1,9}))?", text)
    if not found or int(found[2] or 0) > 0xFFFF:
        raise InputError(f"expected IP:PORT, as in 127.0.0.1:6343, or off, not {describe(value)}")
    return parse_address(f"tcp:{found[1]}:{found[2] or _SFLOW[1]}").endpoint
