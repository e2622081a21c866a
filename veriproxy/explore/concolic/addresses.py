"""Symbolic addresses: the objects of `ipaddress` and `netaddr`, and IPv6 addresses as text."""

import ipaddress
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

import netaddr

from veriproxy.explore.concolic import spelling, terms
from veriproxy.explore.concolic.numbers import integer, integer_term
from veriproxy.explore.concolic.octets import Octets, octets_of
from veriproxy.explore.concolic.terms import FALSE, Term, all_of, any_of, between, equal, less, negate
from veriproxy.explore.concolic.text import Text, text
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic, is_builtin, plain

NETWORKS = (ipaddress.IPv4Network, ipaddress.IPv6Network, netaddr.IPNetwork, netaddr.IPRange)
_KINDS = {
    4: {"is_multicast": "224.0.0.0/4", "is_loopback": "127.0.0.0/8", "is_link_local": "169.254.0.0/16"},
    6: {"is_multicast": "ff00::/8", "is_loopback": "::1/128", "is_link_local": "fe80::/10"},
}


class Ipv6Text(Symbolic):
    """Its zeros are left out wherever they fall, so only the whole and the first group can be followed."""

    __slots__ = ("number",)

    def __init__(self, trail: Trail, number: Term) -> None:
        super().__init__(trail, str(netaddr.IPAddress(trail.value_of(number), 6)), {number})
        self.number = number

    def equality(self, other: Any) -> Term | None:
        if isinstance(other, Symbolic):
            return equal(self.number, other.number) if isinstance(other, Ipv6Text) else None
        if isinstance(other, str) and other and netaddr.valid_ipv6(other):
            address = netaddr.IPAddress(other, 6)
            return equal(self.number, int(address)) if str(address) == other else FALSE
        return FALSE if is_builtin(other) else None

    def startswith(self, prefix: Any, *limits: Any) -> Any:
        condition = None
        if type(prefix) is str and not limits and re.fullmatch("[1-9a-f][0-9a-f]{3}:?", prefix):
            condition = equal(terms.divide(self.number, 1 << 112), int(prefix[:4], 16))
        return self.tested(condition, str.startswith, prefix, *limits)

    def __bool__(self) -> bool:
        return True


class Address(Symbolic):
    __slots__ = ("number",)

    def __init__(self, trail: Trail, concrete: Any, number: Term) -> None:
        super().__init__(trail, concrete, {number})
        self.number = number

    def as_text(self) -> Any:
        return ip_text(self.trail, self.number, self.concrete.version)

    def equality(self, other: Any) -> Term | None:
        if (number := self._comparable(other)) is None:
            return FALSE if is_builtin(other) else None
        return equal(self.number, number)

    def __getattr__(self, name: str) -> Any:
        version = self.concrete.version
        if name == "version":
            return version
        if name == "packed":
            return Octets(self.trail, terms.split(self.number, len(self.concrete.packed), 8))
        if name == "value" and isinstance(self.concrete, netaddr.IPAddress):
            return integer(self.trail, self.number)
        if (condition := self._is_of_kind(name)) is None:
            return super().__getattr__(name)
        real = getattr(self.concrete, name)  # a method in netaddr
        return (
            (lambda: self.trail.branch(condition, real()))
            if callable(real)
            else self.trail.branch(condition, real)
        )

    def _is_of_kind(self, name: str) -> Term | None:
        if network := _KINDS[self.concrete.version].get(name):
            return self._in_any([ipaddress.ip_network(network)])
        constants: Any = getattr(self.concrete, "_constants", None)
        if name == "is_private" and self.concrete.version == 4 and hasattr(constants, "_private_networks"):
            exceptions = getattr(constants, "_private_networks_exceptions", ())
            return all_of([self._in_any(constants._private_networks), negate(self._in_any(exceptions))])
        return None

    def _in_any(self, networks: Iterable[Any]) -> Term:
        return any_of(between(int(network[0]), self.number, int(network[-1])) for network in networks)

    def _comparable(self, other: Any) -> Term | None:
        if type(plain(other)) is not type(self.concrete) or other.version != self.concrete.version:
            return None
        if isinstance(other, Symbolic):
            return other.number if isinstance(other, Address) else None
        return terms.term(int(other))


def _compare(test: Callable[[Any, Any], Any]) -> Callable[[Address, Any], Any]:
    def method(self: Address, other: Any) -> Any:
        if (number := self._comparable(other)) is None:
            return self.tested(None, test, other)
        strict = (
            less(self.number, number) if test in (operator.lt, operator.ge) else less(number, self.number)
        )
        return self.tested(strict if test in (operator.lt, operator.gt) else negate(strict), test, other)

    return method


for _name in ("lt", "le", "gt", "ge"):
    setattr(Address, f"__{_name}__", _compare(getattr(operator, _name)))


def ip_text(trail: Trail, number: Term, version: int) -> Any:
    if version == 4:
        return text(trail, spelling.ipv4_address(number))
    return Ipv6Text(trail, number) if number.inputs else str(netaddr.IPAddress(number.low, 6))


def ip_number(value: Any) -> tuple[Term, int] | None:
    """The number and version of an address in any form, if it is a valid one for every input."""
    if isinstance(value, Address):
        return value.number, value.concrete.version
    if isinstance(value, Ipv6Text):
        return value.number, 6
    if isinstance(value, Text):
        number = _from_pieces(value.split("."), 4, 10)
        return (number, 4) if number else None
    if (octets := octets_of(value)) and len(octets) in (4, 16):
        return terms.join(octets, 256), 4 if len(octets) == 4 else 6
    number = integer_term(value)
    return (number, 4) if number and number.low >= 0 and number.high < 1 << 32 else None


def mac_number(value: Any) -> Term | None:
    if isinstance(value, Text):
        return _from_pieces(value.split(":"), 6, 16)
    octets = octets_of(value)
    return terms.join(octets, 256) if octets and len(octets) == 6 else None


def _from_pieces(pieces: list[Any], count: int, base: int) -> Term | None:
    if len(pieces) != count or not all(type(piece) in (str, Text) for piece in pieces):
        return None
    values = (spelling.value_of(p.parts if isinstance(p, Text) else tuple(p), base) for p in pieces)
    octets = [value for value in values if value and value.high < 256]
    return terms.join(octets, 256) if len(octets) == count else None


def is_in(value: Any, network: Any) -> Term | None:
    if (found := ip_number(value)) is None:
        return None
    number, version = found
    return between(int(network[0]), number, int(network[-1])) if version == network.version else FALSE
