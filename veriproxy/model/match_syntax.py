"""A match to and from ovs-ofctl's text. Here a match is a bare value and mask over the header."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from veriproxy.errors import InputError
from veriproxy.model.fields import DSCP_BITS, FIELDS, PACKET_BITS, VLAN_PRESENT, Field
from veriproxy.model.syntax import Item, PortNames, parse_number, quote, widen_port
from veriproxy.model.values import find_field, format_value, parse_subfield, parse_value

_DL_TYPE, _NW_PROTO = FIELDS["dl_type"], FIELDS["nw_proto"]
_VLAN_TCI, _VLAN_VID, _PACKET_TYPE = FIELDS["vlan_tci"], FIELDS["vlan_vid"], FIELDS["packet_type"]
_ETHERTYPE_NAMESPACE = 1  # of a packet_type: the packet has no Ethernet header, and the rest is its ethertype

# The fields that decide which others a packet has, each after its own prerequisite.
PROTOCOL_FIELDS = (_DL_TYPE, _NW_PROTO, FIELDS["icmpv6_type"])

# Each name's dl_type and nw_proto. The first name of a protocol is the one printed.
_SHORTHANDS: dict[str, tuple[int, int | None]] = {
    "ip": (0x0800, None),
    "ipv6": (0x86DD, None),
    "icmp": (0x0800, 1),
    "icmp6": (0x86DD, 58),
    "tcp": (0x0800, 6),
    "tcp6": (0x86DD, 6),
    "udp": (0x0800, 17),
    "udp6": (0x86DD, 17),
    "sctp": (0x0800, 132),
    "sctp6": (0x86DD, 132),
    "arp": (0x0806, None),
    "rarp": (0x8035, None),
    "mpls": (0x8847, None),
    "mplsm": (0x8848, None),
    "ipv4": (0x0800, None),
    "ip4": (0x0800, None),
    "ip6": (0x86DD, None),
}
_SHORTHAND_NAMES = {protocol: name for name, protocol in reversed(_SHORTHANDS.items())}


def _fields(names: str) -> tuple[Field, ...]:
    return tuple(FIELDS[name] for name in names.split())


# Names whose meaning depends on the protocol.
_MEANINGS = {
    "nw_src": _fields("nw_src arp_spa"),
    "nw_dst": _fields("nw_dst arp_tpa"),
    "nw_proto": _fields("nw_proto arp_op"),
    "icmp_type": _fields("icmp_type icmpv6_type"),
    "icmp_code": _fields("icmp_code icmpv6_code"),
    **dict.fromkeys(("tp_src", "tcp_src"), _fields("tcp_src udp_src sctp_src icmp_type icmpv6_type")),
    **dict.fromkeys(("tp_dst", "tcp_dst"), _fields("tcp_dst udp_dst sctp_dst icmp_code icmpv6_code")),
}

# Every bit that has a name, in the order that ovs-ofctl prints. The protocol's shorthand goes between.
_BEFORE_SHORTHAND = _fields(
    "pkt_mark conj_id actset_output ct_state ct_zone ct_mark ct_label ct_nw_src ct_ipv6_src ct_nw_dst"
    " ct_ipv6_dst ct_nw_proto ct_tp_src ct_tp_dst packet_type"
)
_AFTER_SHORTHAND = _fields(
    " ".join(f"reg{number}" for number in range(16))
    + " tun_id tun_src tun_dst tun_metadata0 metadata in_port in_phy_port vlan_tci vlan_tci1 vlan_tci2"
    " vlan_tci3"
    " dl_src dl_dst dl_type ipv6_src ipv6_dst ipv6_label ipv6_exthdr nw_src arp_spa nw_dst arp_tpa nw_proto"
    " arp_op arp_sha arp_tha ip_dscp nw_ecn nw_ttl mpls_label mpls_tc mpls_ttl mpls_bos mpls_lse1 mpls_lse2"
    " pbb_isid pbb_uca nw_frag tcp_src udp_src sctp_src icmp_type icmpv6_type tcp_dst udp_dst sctp_dst"
    " icmp_code icmpv6_code nd_target nd_sll nd_tll tcp_flags"
)
_PRINTED = _BEFORE_SHORTHAND + _AFTER_SHORTHAND

# What lies under MPLS labels. No rule sees it there, but it decides a packet's fate after pop_mpls.
_PAYLOAD = _fields(
    "ipv6_src ipv6_dst ipv6_label ipv6_exthdr nw_src nw_dst nw_proto arp_sha arp_tha ip_dscp nw_ecn nw_ttl"
    " nw_frag tp_src tp_dst nd_target tcp_flags"
)
_PAYLOAD_BITS = sum(field.bits for field in _PAYLOAD)

# A rule's names for fields that ofproto/trace wants called by their own.
_RULE_NAMES = {
    **dict.fromkeys(("tcp_src", "udp_src", "sctp_src"), "tp_src"),
    **dict.fromkeys(("tcp_dst", "udp_dst", "sctp_dst"), "tp_dst"),
    "icmpv6_type": "icmp_type",
    "icmpv6_code": "icmp_code",
}


def protocol_of(value: int, mask: int) -> tuple[int, int]:
    """The part of a match that decides which other fields its packets have."""
    known = 0
    for field in PROTOCOL_FIELDS:
        if mask & field.bits == field.bits and field.exists_in(value, known):
            known |= field.bits
    return value & known, known


def fields_of(value: int, mask: int) -> tuple[Field, ...]:
    """The fields that every packet of a match has, in printing order. No two of them share a bit."""
    return _fields_of(*protocol_of(value, mask))


@lru_cache(maxsize=1024)
def _fields_of(value: int, mask: int) -> tuple[Field, ...]:
    return tuple(field for field in _PRINTED if field.exists_in(value, mask))


def payload_of(value: int, mask: int) -> tuple[Field, ...]:
    """The fields under a match's MPLS labels, if it has any labels. No two of them share a bit."""
    return _PAYLOAD if FIELDS["mpls_label"].exists_in(value, mask) else ()


def parse_match(
    parts: Iterable[Item], ports: PortNames, keywords: tuple[str, ...] = (), *, payload: bool = False
) -> tuple[int, int]:
    """The match that these items spell. `keywords` are the caller's own, offered for a misspelt name.

    With `payload` it may name the fields under MPLS labels, as a packet may and a rule may not.
    """
    draft = _Draft()
    dependent: list[tuple[str, Field, int, int]] = []
    for key, text, whole_item in parts:
        name = key.lower()
        if text and (name in _SHORTHANDS or name == "eth"):
            raise InputError(f"{name} takes no value, but has one in {quote(whole_item)}")
        if name in _SHORTHANDS:
            dl_type, nw_proto = _SHORTHANDS[name]
            draft.put(_DL_TYPE, dl_type, _DL_TYPE.ones)
            if nw_proto:
                draft.put(_NW_PROTO, nw_proto, _NW_PROTO.ones)
        elif name == "eth":
            draft.put(_PACKET_TYPE, 0, _PACKET_TYPE.ones)
        elif name == "dl_vlan":
            draft.put_dl_vlan(text)
        elif "[" in name:
            bits = parse_subfield(key)
            value = parse_number(text, bits.width, key) << bits.offset
            field = bits.field
            if value > field.ones:
                raise InputError(f"{key}: {quote(text)} doesn't fit in {field.width} bits")
            if bits.mask == field.ones:
                draft.put_field(field, value, field.ones, masked=True)
            else:
                draft.put(field, value, bits.mask & field.ones, replace=False)
            dependent.append((name.partition("[")[0], field, 0, 0))
        else:
            field = find_field(key, (*_SHORTHANDS, "dl_vlan", *keywords))
            value, mask = parse_value(field, text, ports)
            draft.put_field(field, value, mask, masked="/" in text)
            if mask:
                dependent.append((name, field, value, mask))
    covered = _PAYLOAD_BITS if payload and payload_of(draft.value, draft.mask) else 0
    for name, field, value, mask in dependent:
        if not field.bits & covered:
            draft.check(name, field, value, mask)
    if draft.mask & PACKET_BITS and not draft.value & _PACKET_TYPE.bits:
        draft.put(_PACKET_TYPE, 0, 0)  # Ethernet goes without saying once a header is matched
    return draft.value, draft.mask


class _Draft:
    """A match while it is being read. As in ovs-ofctl, a later value of a field replaces an earlier one."""

    def __init__(self) -> None:
        self.value = self.mask = 0

    def put(self, field: Field, value: int, mask: int, replace: bool = True) -> None:
        kept = ~(field.bits if replace else mask << field.shift)
        self.value = self.value & kept | (value & mask) << field.shift
        self.mask = self.mask & kept | mask << field.shift

    def put_dl_vlan(self, text: str) -> None:
        if text == "*":
            self.put(_VLAN_VID, 0, 0)
        elif parse_number(text, 16, "dl_vlan") == 0xFFFF:  # OpenFlow 1.0's "no tag"
            self.put(_VLAN_TCI, 0, _VLAN_TCI.ones)
        else:
            self.put(_VLAN_VID, parse_number(text, 12, "dl_vlan") | VLAN_PRESENT, _VLAN_VID.ones)

    def put_field(self, field: Field, value: int, mask: int, masked: bool) -> None:
        match field.name:
            case "nw_tos":
                self.put(FIELDS["ip_dscp"], value >> 2, (mask & DSCP_BITS) >> 2)
            case "vlan_vid" if value and not masked:  # older releases leave out the present bit
                self.put(field, value | VLAN_PRESENT, mask)
            case "vlan_pcp" if mask:
                self.put(field, value, mask)
                self.put(_VLAN_TCI, VLAN_PRESENT, VLAN_PRESENT, replace=False)
            case "in_port_nxm" if mask == field.ones:
                self.put(FIELDS["in_port"], widen_port(value), FIELDS["in_port"].ones)
            case "packet_type" if value >> 16 == _ETHERTYPE_NAMESPACE:
                self.put(field, value, mask)
                self.put(_DL_TYPE, value & _DL_TYPE.ones, _DL_TYPE.ones)
            case _:
                self.put(field, value, mask)

    def check(self, name: str, field: Field, value: int, mask: int) -> None:
        """Refuses a field that the match's packets may lack. ovs-ofctl would drop it and match more."""
        meanings = _MEANINGS.get(field.name, (field,))
        meant = next((one for one in meanings if one.exists_in(self.value, self.mask)), None)
        if meant is None:
            raise InputError(f"{name} needs {_prerequisite_text(meanings[:3])} in the same match")
        if meant.width < field.width:  # tp_src or tp_dst as ICMP's type or code
            if value > meant.ones:
                raise InputError(f"{name}: {value} doesn't fit in {meant.name}")
            self.mask &= ~(field.bits ^ meant.bits)
            self.value &= self.mask


def _prerequisite_text(fields: Iterable[Field]) -> str:
    *others, last = (format_match(*cube) for field in fields for cube in field.prerequisite)
    return f"{', '.join(others)} or {last}" if others else last


def format_match(value: int, mask: int, packet: bool = False) -> str:
    """The text of a match; with `packet`, in the stricter spelling and order that ofproto/trace wants."""
    return ",".join(match_words(value, mask, packet))


def match_words(value: int, mask: int, packet: bool = False) -> list[str]:
    """The items of a match's text."""
    present = fields_of(value, mask)
    shorthand, spelt = _shorthand(value, mask)
    left = mask & ~spelt
    before: list[str] = []
    after: list[str] = []
    # What is left for the last round lacks its prerequisite, and is shown rather than lost.
    for fields in (present, payload_of(value, mask), _PRINTED):
        for field in fields:
            if not left:
                break
            if left & field.bits:
                words = _field_words(field, field.read(value & left), field.read(left), packet)
                (before if field in _BEFORE_SHORTHAND else after).extend(words)
                left &= ~field.bits
    if packet:  # a field must follow its prerequisite
        return shorthand + after + before
    return before + shorthand + after


def _shorthand(value: int, mask: int) -> tuple[list[str], int]:
    """The protocol's one-word name, if it has one, and the bits that need no other word."""
    if mask & _DL_TYPE.bits != _DL_TYPE.bits:
        return [], 0
    dl_type = _DL_TYPE.read(value)
    if mask & _NW_PROTO.bits == _NW_PROTO.bits and (
        name := _SHORTHAND_NAMES.get((dl_type, _NW_PROTO.read(value)))
    ):
        return [name], _DL_TYPE.bits | _NW_PROTO.bits
    if name := _SHORTHAND_NAMES.get((dl_type, None)):
        return [name], _DL_TYPE.bits
    return [], 0


def _field_words(field: Field, value: int, mask: int, packet: bool) -> Iterator[str]:
    name = field.name if packet else _RULE_NAMES.get(field.name, field.name)
    whole = mask == field.ones
    if field is _VLAN_TCI and value & VLAN_PRESENT and mask in (0x1FFF, 0xF000, 0xFFFF):
        if mask & 0x0FFF:
            yield f"dl_vlan={value & 0x0FFF}"
        if mask >> 13 and (value >> 13 or not packet):
            yield f"dl_vlan_pcp={value >> 13}"
    elif name.startswith("vlan_tci") or name in ("dl_type", "ipv6_label"):
        digits = field.width // 4
        yield f"{name}=0x{value:0{digits}x}" + ("" if whole else f"/0x{mask:0{digits}x}")
    elif name == "ip_dscp" and whole:
        yield f"nw_tos={value << 2}"
    else:
        yield f"{name}={format_value(field, value, mask)}"
