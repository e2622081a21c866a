"""Fields as text: their names, their values and masks, and ranges of their bits."""

import re
import socket

from veriproxy.errors import InputError
from veriproxy.model.fields import ADDRESSES, FIELD_TABLE, FIELDS, Field, Format, Subfield
from veriproxy.model.syntax import (
    PortNames,
    format_hex,
    is_number,
    nearest,
    parse_mask,
    parse_number,
    parse_port,
    quote,
    widen_port,
)
from veriproxy.model.topology import port_name


class UnmodelledFieldError(InputError):
    """Open vSwitch has this field and the model lacks it, so what a rule with it does is uncertain."""

    def at(self, place: str) -> "UnmodelledFieldError":
        return UnmodelledFieldError(str(self), place)


_BY_LOWER_CASE = {name.lower(): field for name, field in FIELDS.items()} | {
    "onfoxm_et_tcp_flags": FIELDS["tcp_flags"],
    "onfoxm_et_actset_output": FIELDS["actset_output"],
}
_UNMODELLED = re.compile(
    r"(nxm_nx_|nxoxm_et_|nxoxm_|ericoxm_of_)?"
    r"(dp_hash|recirc_id|skb_priority|(icmpv6_)?nd_(reserved|options_type)"
    r"|tun_(ipv6_src|ipv6_dst|flags|ttl|tos|gbp_id|gbp_flags|metadata([1-9]|[1-5][0-9]|6[0-3]))"
    r"|(tun_)?(erspan_(idx|ver|dir|hwid)|gtpu_(flags|msgtype))"
    r"|nsh_(flags|mdtype|np|spi|si|ttl|c[1-4])|nsp|nsi|nshc[1-4])"
)
_SUBFIELD = re.compile(r"(\w+)(?:\[(?:([0-9]{1,4})(?:\.\.([0-9]{1,4}))?)?\])?")
_MAC = re.compile(r"[0-9a-fA-F]{1,2}(:[0-9a-fA-F]{1,2}){5}")
_IPV4 = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){3}")
_SIGNED_FLAG = re.compile(r"([+-])([^+-]*)")

# Open vSwitch's widths, where they aren't the header's.
_NAMED_WIDTHS = {"vlan_vid": 12, "arp_op": 16, "ct_state": 32}
_MAX_OPTION_BITS = 992  # of a Geneve option

# From the least significant bit.
_FLAG_NAMES = {
    Format.CT_STATE: ("new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"),
    Format.TCP_FLAGS: (
        "fin",
        "syn",
        "rst",
        "psh",
        "ack",
        "urg",
        "ece",
        "cwr",
        "ns",
        "[200]",
        "[400]",
        "[800]",
    ),
}
# Bit 0 is set in any fragment, and bit 1 in all but the first.
_FRAGMENTS = {"no": (0, 3), "first": (1, 3), "later": (3, 3), "yes": (1, 1), "not_later": (0, 2)}
_FRAGMENT_NAMES = {bits: name for name, bits in _FRAGMENTS.items()} | {(0, 1): "no", (2, 2): "later"}

FIELD_NAMES = tuple(name for field in FIELD_TABLE for name in (field.name, field.alias) if name)


def find_field(name: str, also: tuple[str, ...] = ()) -> Field:
    """The field with this name in any letter case. `also` is what else the user could have meant."""
    lower = name.lower()
    if field := _BY_LOWER_CASE.get(lower):
        return field
    if _UNMODELLED.fullmatch(lower):
        raise UnmodelledFieldError(f"the field {name} is not modelled")
    if lower.startswith(("nxm_", "oxm_")):
        raise InputError(f"no field is named {quote(name)}{nearest(name.upper(), FIELDS)}")
    raise InputError(f"no field is named {quote(name)}{nearest(lower, FIELD_NAMES + also)}")


def names_field(name: str) -> bool:
    """Whether this is the name of a field that the model has."""
    return name.lower() in _BY_LOWER_CASE


def find_action_field(name: str) -> Field:
    """As `find_field`, but for actions, where in_port is the 16-bit field, and in_port_oxm the whole."""
    return FIELDS["in_port_nxm"] if name.lower() == "in_port" else find_field(name)


def action_field_name(field: Field) -> str:
    """The name by which set_field and learn print a field."""
    if field.format is Format.PORT:
        return {"in_port": "in_port_oxm", "in_port_nxm": "in_port"}.get(field.name, field.name)
    renamed = field.name in ("dl_type", "dl_src", "dl_dst", "nw_src", "nw_dst", "nw_frag")
    return field.alias if renamed else field.name


def named_width(field: Field) -> int:
    """How many bits FIELD[] stands for."""
    return _NAMED_WIDTHS.get(field.name, field.width)


def parse_subfield(text: str) -> Subfield:
    """FIELD, FIELD[], FIELD[BIT] or FIELD[FIRST..LAST]. It may reach past the bits that the header keeps."""
    found = _SUBFIELD.fullmatch(text.strip())
    if not found:
        raise InputError(f"{quote(text)} is not a field or a range of its bits, such as reg0[0..15]")
    name, first, last = found.groups()
    field = FIELDS["vlan_vid"] if name.lower() == "dl_vlan" else find_action_field(name)
    if first is None:
        return Subfield(field, 0, named_width(field))
    start, end = int(first), int(last or first)
    if start > end:
        raise InputError(f"{quote(text)} starts after it ends")
    if field.name == "tun_metadata0" and field.width <= end < _MAX_OPTION_BITS:
        raise UnmodelledFieldError(f"only {field.width} bits of {field.name} are modelled")
    if end >= max(named_width(field), field.width):
        raise InputError(f"{quote(text)} reaches past the {named_width(field)} bits of {name}")
    return Subfield(field, start, end - start + 1)


def format_subfield(bits: Subfield) -> str:
    """As in NXM_NX_REG0[0..15]."""
    name = bits.field.nxm_name or bits.field.oxm_name or bits.field.name
    if bits.offset == 0 and bits.width == named_width(bits.field):
        return f"{name}[]"
    if bits.width == 1:
        return f"{name}[{bits.offset}]"
    return f"{name}[{bits.offset}..{bits.offset + bits.width - 1}]"


def parse_value(field: Field, text: str, ports: PortNames = None) -> tuple[int, int]:
    """VALUE or VALUE/MASK, as a value and a mask. The value has no bit outside the mask."""
    if not text and field.name == "tun_metadata0":
        raise UnmodelledFieldError("whether a packet has tun_metadata0 is not modelled, only its value")
    if not text:
        raise InputError(f"{field.name} needs a value")
    if text == "*":
        return 0, 0
    first, slash, second = text.partition("/")
    if field.format is Format.PORT and not (is_number(first) and is_number(second)):
        port = parse_port(text, ports)
        if widen_port(port & field.ones) != port:
            raise InputError(f"port {port} doesn't fit in {field.width} bits")
        return port & field.ones, field.ones
    if field.format in _FLAG_NAMES and not is_number(first):
        return _parse_flags(field, text.lower())
    if field.format is Format.FRAG and not is_number(first):
        if text.lower() not in _FRAGMENTS:
            raise InputError(f"{field.name}: {quote(text)} is not one of {', '.join(_FRAGMENTS)}")
        return _FRAGMENTS[text.lower()]
    if field.name == "packet_type" and "," in text:
        namespace, _, kind = text.removeprefix("(").removesuffix(")").partition(",")
        return parse_number(namespace, 16, field.name) << 16 | parse_number(kind, 16, field.name), field.ones
    value = _parse_plain(field, first)
    mask = _parse_field_mask(field, second) if slash else field.ones
    return value & mask, mask


def _parse_plain(field: Field, text: str) -> int:
    if field.format is Format.MAC:
        if not _MAC.fullmatch(text):
            raise InputError(f"{field.name}: {quote(text)} is not a MAC address")
        return int.from_bytes(bytes(int(part, 16) for part in text.split(":")))
    if field.format in ADDRESSES:
        return parse_address(text, field.width, field.name)
    if field.name == "tun_metadata0" and parse_number(text, _MAX_OPTION_BITS, field.name) > field.ones:
        raise UnmodelledFieldError(f"only {field.width} bits of {field.name} are modelled")
    return parse_number(text, field.width, field.name)


def _parse_field_mask(field: Field, text: str) -> int:
    if field.format in ADDRESSES and text.isascii() and text.isdigit():
        if len(text) > 3 or int(text) > field.width:
            raise InputError(f"{field.name}: a prefix has at most {field.width} bits, not {quote(text)}")
        return field.ones ^ field.ones >> int(text)
    if field.format in (Format.MAC, Format.IPV4, Format.IPV6) or field.name == "tun_metadata0":
        return _parse_plain(field, text)
    return parse_mask(text, field.wire_bytes * 8, f"the mask of {field.name}") & field.ones


def parse_address(text: str, width: int, what: str) -> int:
    """An IPv4 address if `width` is 32, else an IPv6 address."""
    if width == 32:
        if _IPV4.fullmatch(text) and max(parts := [int(part) for part in text.split(".")]) <= 255:
            return int.from_bytes(bytes(parts))
        raise InputError(f"{what}: {quote(text)} is not an IPv4 address")
    try:
        return int.from_bytes(socket.inet_pton(socket.AF_INET6, text))
    except (OSError, ValueError):
        raise InputError(f"{what}: {quote(text)} is not an IPv6 address") from None


def format_address(address: int, width: int) -> str:
    """An IPv4 address if `width` is 32, else an IPv6 address."""
    return socket.inet_ntop(socket.AF_INET if width == 32 else socket.AF_INET6, address.to_bytes(width // 8))


def _parse_flags(field: Field, text: str) -> tuple[int, int]:
    """Either +syn-ack, which leaves the other flags open, or syn|ack, which has them clear."""
    names = _FLAG_NAMES[field.format]
    signed = text[0] in "+-"
    value = mask = 0
    for sign, name in _SIGNED_FLAG.findall(text) if signed else [("+", name) for name in text.split("|")]:
        if name not in names:
            raise InputError(f"{field.name} has no flag {quote(name)}{nearest(name, names)}")
        bit = 1 << names.index(name)
        if signed and mask & bit:
            raise InputError(f"{field.name} names the flag {name} twice")
        mask |= bit
        value |= bit if sign == "+" else 0
    return value, mask if signed else field.ones


def format_value(field: Field, value: int, mask: int) -> str:
    """VALUE, or VALUE/MASK unless the mask is whole."""
    whole = mask == field.ones
    match field.format:
        case Format.MAC:
            text = value.to_bytes(6).hex(":")
            return text if whole else f"{text}/{mask.to_bytes(6).hex(':')}"
        case Format.IPV4 | Format.IPV6:
            text, length = format_address(value, field.width), mask.bit_count()
            if mask != field.ones ^ field.ones >> length:
                return f"{text}/{format_address(mask, field.width)}"
            return text if whole else f"{text}/{length}"
        case Format.CT_STATE | Format.TCP_FLAGS if mask:
            flags = [
                (name, value >> i & 1) for i, name in enumerate(_FLAG_NAMES[field.format]) if mask >> i & 1
            ]
            if whole:
                return "|".join(name for name, is_set in flags if is_set) or "0"
            return "".join("-+"[is_set] + name for name, is_set in flags)
        case Format.FRAG if (value, mask) in _FRAGMENT_NAMES:
            return _FRAGMENT_NAMES[value, mask]
        case Format.PORT if whole:
            return port_name(widen_port(value))
        case Format.DECIMAL:
            return str(value) if whole else f"{value:#x}/{mask:#x}"
    if whole and field.name == "packet_type":
        return f"({value >> 16},{format_hex(value & 0xFFFF)})"
    return format_hex(value) if whole else f"{format_hex(value)}/{format_hex(mask)}"
