"""os-ken's sample messages decode to what their JSON says.

The expected records are built here from the JSON, with nothing of ours but the field and action tables.
"""

import copy
import ipaddress
import json
import struct
from collections import namedtuple

import pytest

from tests.openflow.decode_support import ANY, apply, flow_mod, printed
from veriproxy import _native
from veriproxy._native import Decoder, Undecodable

Field = namedtuple("Field", "index offset width")
FIELDS = {
    name: Field(index, row[4], row[5])
    for index, row in enumerate(_native.FIELDS)
    for name in (row[0], row[1], row[2].removeprefix("OXM_OF_").lower())
}
FIELDS |= {
    theirs: FIELDS[ours]
    for theirs, ours in [
        ("tun_ipv4_src", "tun_src"),
        ("tun_ipv4_dst", "tun_dst"),
        ("tunnel_id_nxm", "tun_id"),
    ]
}
FIELDS |= {f"{name}_nxm": FIELDS[name] for name in ("eth_src", "eth_dst")}
BITS = _native.WORDS * 64

# The samples that no switch takes, and our cause.
REJECTED = {
    "4-60-ofp_flow_mod": "ip_dscp without its prerequisite",  # all fields at once, of ARP, IPv4 and IPv6
    "5-58-ofp_flow_mod": "ip_dscp without its prerequisite",
    "ovs-ofctl-of13-action_ct": "the action ct has a bad",  # a zone of 28 bits
}
UNKNOWN = {
    "OFPActionPushPbb": "push_pbb",
    "OFPActionPopPbb": "pop_pbb",
    "OFPActionExperimenterUnknown": "experimenter",
    "NXActionFinTimeout": "fin_timeout",
    "NXActionOutputTrunc": "output_trunc",
    "NXActionSample": "sample",
    "NXActionSample2": "sample",
}
# The action, and the JSON key of its one argument.
PLAIN = {
    "Output": ("OUTPUT", "port"),
    "Group": ("GROUP", "group_id"),
    "SetQueue": ("SET_QUEUE", "queue_id"),
    "PushVlan": ("PUSH_VLAN", "ethertype"),
    "PushMpls": ("PUSH_MPLS", "ethertype"),
    "PopMpls": ("POP_MPLS", "ethertype"),
    "PopVlan": ("POP_VLAN", None),
    "CopyTtlIn": ("COPY_TTL_IN", None),
    "CopyTtlOut": ("COPY_TTL_OUT", None),
    "DecMplsTtl": ("DEC_MPLS_TTL", None),
    "DecNwTtl": ("DEC_TTL", None),
    "DecTtl": ("DEC_TTL", None),
    "DecTtlCntIds": ("DEC_TTL", None),
    "CTClear": ("CT_CLEAR", None),
    "InstructionMeter": ("METER", "meter_id"),
    "InstructionGotoTable": ("GOTO_TABLE", "table_id"),
}
SETTERS = {
    "SetMplsLabel": "mpls_label",
    "SetMplsTc": "mpls_tc",
    "SetMplsTtl": "mpls_ttl",
    "SetNwTtl": "nw_ttl",
}

HEADER = struct.Struct("=IBBHHHIIIHHHHQQ")
SLOT = struct.Struct("=BBBBHHHHI16s16s")
Header = namedtuple(
    "Header",
    "switch command table priority flags terms slots port group idle hard importance unused cookie mask",
)
Slot = namedtuple(
    "Slot", "code flags field source offset source_offset width body arg value mask", defaults=[0] * 10
)


def read_slots(data):
    """Slots with their bodies nested. An unknown action keeps only the first word of its name."""
    slots = []
    while data:
        code, *members, body, arg, value, mask = SLOT.unpack_from(data)
        code, inner = _native.ACTIONS[code], data[SLOT.size : SLOT.size * (1 + body)]
        data = data[SLOT.size * (1 + body) :]
        if code == "UNKNOWN":
            content, arg = inner[:arg].decode().replace("(", ":").split(":")[0], 0
        elif code in ("NOTE", "CONTROLLER"):
            content, arg = list(inner[:arg]), 0
        else:
            content = read_slots(inner)
        value, mask = (pair(*struct.unpack("=QQ", each)) for each in (value, mask))
        slots.append(Slot(code, *members, content or 0, arg, value, mask))
    return slots


def read_record(record):
    header = Header(*HEADER.unpack_from(record))
    slots_at = HEADER.size + 24 * header.terms
    assert len(record) == slots_at + SLOT.size * header.slots
    value = mask = 0
    for word, word_value, word_mask in struct.iter_unpack("=QQQ", record[HEADER.size : slots_at]):
        value |= word_value << BITS - 64 * (word + 1)
        mask |= word_mask << BITS - 64 * (word + 1)
    return header, (value, mask), read_slots(record[slots_at:])


def pair(low, high):
    return high << 64 | low


def only(tagged):
    ((name, content),) = tagged.items()
    return name, content


def number(value):
    if isinstance(value, int):
        return value
    if len(value) == 17 and value.count(":") == 5:
        return int(value.replace(":", ""), 16)
    return int(ipaddress.ip_address(value))


def expected_match(described):
    if "wildcards" in described:
        bits = {"in_port": 1, "dl_src": 4, "dl_dst": 8, "dl_type": 16}
        entries = [
            (name, described[name], None) for name, bit in bits.items() if not described["wildcards"] & bit
        ]
    else:
        tlvs = [each["OXMTlv"] for each in described["oxm_fields"]]
        entries = [(each["field"], each["value"], each["mask"]) for each in tlvs]
    value = mask = 0
    for name, field_value, field_mask in entries:
        field = FIELDS[name]
        shift = BITS - field.offset - field.width
        value |= number(field_value) << shift
        mask |= (2**field.width - 1 if field_mask is None else number(field_mask)) << shift
    return value, mask


def set_field(name, value):
    ones = 2 ** FIELDS[name].width - 1
    present = 0x1000 if name == "vlan_vid" else 0
    return Slot("SET_FIELD", field=FIELDS[name].index, value=number(value) & ones | present, mask=ones)


def expected_spec(tagged):
    name, spec = only(tagged)
    slot = Slot("LEARN_" + name.removeprefix("NXFlowSpec").upper(), width=spec["n_bits"])
    if spec["dst"]:
        slot = slot._replace(field=FIELDS[spec["dst"][0]].index, offset=spec["dst"][1])
    if isinstance(spec["src"], int):
        return slot._replace(source=0xFF, value=spec["src"])
    return slot._replace(source=FIELDS[spec["src"][0]].index, source_offset=spec["src"][1])


def expected_stateful(name, given):
    if name == "CT":
        slot = Slot("CT", given["flags"], value=pair(given["recirc_table"], given["alg"]))
        slot = slot._replace(body=expected_actions(given["actions"]) or 0)
        if not given["zone_src"]:
            return slot._replace(arg=given["zone_ofs_nbits"])
        offset, last = divmod(given["zone_ofs_nbits"], 64)
        return slot._replace(source=FIELDS[given["zone_src"]].index, source_offset=offset, width=last + 1)
    if name == "NAT":
        family, width = ("ipv4", 32) if given["range_ipv4_min"] else ("ipv6", 128)
        low, high = (number(given[f"range_{family}_{end}"]) for end in ("min", "max"))
        ports = {"offset": given["range_proto_min"] or 0, "source_offset": given["range_proto_max"] or 0}
        return Slot("NAT", given["flags"], width=width, value=low, mask=high, **ports)
    assert name == "Learn"
    return Slot(
        "LEARN",
        given["flags"],
        arg=given["table_id"],
        offset=given["priority"],
        source_offset=given["idle_timeout"],
        width=given["hard_timeout"],
        value=given["cookie"],
        mask=pair(given["fin_idle_timeout"], given["fin_hard_timeout"]),
        body=[expected_spec(each) for each in given["specs"]],
    )


def expected_action(tagged):
    name, given = only(tagged)
    if name in UNKNOWN:
        return Slot("UNKNOWN", body=UNKNOWN[name])
    name = name.removeprefix("OFP").removeprefix("NX").removeprefix("Action")
    if name in PLAIN:
        code, key = PLAIN[name]
        return Slot(code, arg=given[key] if key else 0)
    if name in SETTERS:
        (key,) = given.keys() - {"len", "type", "subtype", "vendor"}
        return set_field(SETTERS[name], given[key])
    match name:
        case "SetField":
            return set_field(given["field"]["OXMTlv"]["field"], given["field"]["OXMTlv"]["value"])
        case "RegLoad":
            offset, last = divmod(given["ofs_nbits"], 64)
            bits = {"value": given["value"] << offset, "mask": 2 ** (last + 1) - 1 << offset}
            return Slot("SET_FIELD", field=FIELDS[given["dst"]].index, **bits)
        case "RegMove":
            fields = FIELDS[given["dst_field"]].index, FIELDS[given["src_field"]].index
            return Slot("MOVE", 0, *fields, given["dst_ofs"], given["src_ofs"], given["n_bits"])
        case "StackPush" | "StackPop":  # os-ken calls the width "end"
            bits = {"offset": given["start"], "width": given["end"]}
            return Slot(f"STACK_{name[5:].upper()}", field=FIELDS[given["field"]].index, **bits)
        case "Conjunction":
            return Slot("CONJUNCTION", arg=given["id"], value=pair(given["clause"] + 1, given["n_clauses"]))
        case "ResubmitTable":
            return Slot("RESUBMIT", arg=given["in_port"], value=given["table_id"])
        case "Note":
            return Slot("NOTE", body=given["note"])
        case "Controller" | "Controller2":
            options = {"value": pair(given["max_len"], given["reason"]), "mask": given["controller_id"]}
            return Slot("CONTROLLER", given.get("pause", 0), body=given.get("userdata", 0), **options)
    return expected_stateful(name, given)


def expected_actions(actions):
    return [expected_action(each) for each in actions]


def expected_instructions(instructions):
    meter, write, applied, goto = 6, 3, 4, 1
    by_type = {only(each)[1]["type"]: each for each in instructions}
    slots = []
    for kind in sorted(by_type, key=[meter, applied, write, goto].index):
        actions = only(by_type[kind])[1].get("actions")
        if kind == applied:
            slots += expected_actions(actions)
        elif kind == write:
            slots.append(Slot("WRITE_ACTIONS", body=expected_actions(actions)))
        else:
            slots.append(expected_action(by_type[kind]))
    return slots


def expected_bucket(index, bucket):
    properties = {each["type"]: each for _, each in map(only, bucket.get("properties", []))}
    if properties:
        weight = properties[0]["weight"]
        watch = pair(*(properties.get(kind, {"watch": ANY})["watch"] for kind in (1, 2)))
    else:
        weight, watch = bucket["weight"], pair(bucket["watch_port"], bucket["watch_group"])
    actions = expected_actions(bucket["actions"])
    return Slot("BUCKET", arg=bucket.get("bucket_id", index), offset=weight, value=watch, body=actions)


def check_flow_mod(message, given):
    header, bits, slots = read_record(Decoder(9).decode(message))
    assert given["flags"] == 0
    cookie = (given["cookie"], given["cookie_mask"] if given["command"] else 0)  # only a modify filters
    assert header._replace(terms=0, slots=0) == Header(
        *(9, given["command"], given.get("table_id", 0), given["priority"], 0, 0, 0, ANY, ANY),
        *(given["idle_timeout"], given["hard_timeout"], given.get("importance", 0), 0, *cookie),
    )
    assert bits == expected_match(given["match"]["OFPMatch"])
    if "actions" in given:
        assert slots == expected_actions(given["actions"])
    else:
        assert slots == expected_instructions(given["instructions"])


@pytest.fixture(scope="module")
def samples(data):
    """name: (message, the JSON's class, its content)"""
    return {
        path.stem: (path.read_bytes(), *only(json.loads(path.with_suffix(".packet.json").read_text())))
        for path in sorted(data.glob("openflow/messages/*/*.packet"))
        if path.with_suffix(".packet.json").exists()
    }


def of_kind(samples, wanted):
    return {name: (message, given) for name, (message, kind, given) in samples.items() if kind == wanted}


def test_every_flow_mod_decodes_to_its_json(samples):
    flow_mods = of_kind(samples, "OFPFlowMod")
    assert len(flow_mods) >= 45
    for name in sorted(flow_mods.keys() - REJECTED.keys()):
        print(name)
        check_flow_mod(*flow_mods[name])


@pytest.mark.parametrize("name", REJECTED)
def test_a_sample_that_open_vswitch_rejects_too_is_undecodable(samples, ovs_installed, name):
    message = samples[name][0]
    with pytest.raises(Undecodable, match=REJECTED[name]):
        Decoder(0).decode(message)
    assert "decode error" in printed([message])[0]


def test_the_ct_sample_decodes_to_its_json_with_a_zone_of_16_bits(samples):
    message, _, given = copy.deepcopy(samples["ovs-ofctl-of13-action_ct"])
    ct = given["instructions"][0]["OFPInstructionActions"]["actions"][0]["NXActionCT"]
    old, ct["zone_ofs_nbits"] = ct["zone_ofs_nbits"], 4 * 64 + 15
    check_flow_mod(message.replace(old.to_bytes(2), ct["zone_ofs_nbits"].to_bytes(2)), given)


@pytest.mark.parametrize("name", ["4-60-ofp_flow_mod", "5-58-ofp_flow_mod"])
def test_each_field_of_the_all_fields_sample_decodes_to_its_json_after_its_prerequisite(samples, name):
    message, _, given = samples[name]
    entries = message[52:]
    for described in given["match"]["OFPMatch"]["oxm_fields"]:
        entry, entries = entries[: 4 + entries[3]], entries[4 + entries[3] :]
        field = described["OXMTlv"]["field"]
        cube = struct.unpack(
            f"={2 * _native.WORDS}Q", _native.PREREQUISITES[_native.FIELDS[FIELDS[field].index][9]][0]
        )
        eth_type, protocol, icmp_type = cube[0] >> 48, cube[0] >> 8 & 0xFF, cube[1] >> 16 & 0xFF
        needed = [
            ("eth_type", 5, eth_type, 2),
            ("ip_proto", 10, protocol, 1),
            ("icmpv6_type", 29, icmp_type, 1),
        ]
        needed = [each for each in needed if each[2]]
        before = [bytes([0x80, 0, code << 1, size]) + value.to_bytes(size) for _, code, value, size in needed]
        tlvs = [{"OXMTlv": {"field": each, "value": value, "mask": None}} for each, _, value, _ in needed]
        _, bits, _ = read_record(Decoder(0).decode(flow_mod([*before, entry], apply())))
        assert bits == expected_match({"oxm_fields": [*tlvs, described]}), field


def test_every_group_mod_and_group_description_decodes_to_its_json(samples):
    groups = list(of_kind(samples, "OFPGroupMod").values())
    for message, reply in of_kind(samples, "OFPGroupDescStatsReply").values():
        groups.append((message, {"command": 0, **reply["body"][0]["OFPGroupDescStats"]}))
    assert len(groups) == 6
    for message, given in groups:
        header, bits, slots = read_record(Decoder(0).decode(message))
        assert (header.command, header.table, header.group, header.port, bits) == (
            *(5 + given["command"], given["type"], given["group_id"]),
            *(given.get("command_bucket_id", ANY), (0, 0)),
        )
        assert slots == [expected_bucket(i, each["OFPBucket"]) for i, each in enumerate(given["buckets"])]


def test_every_flow_removed_is_a_strict_delete_of_its_rule(samples):
    removals = of_kind(samples, "OFPFlowRemoved")
    assert len(removals) == 4
    for message, given in removals.values():
        header, bits, slots = read_record(Decoder(0).decode(message))
        assert (header.command, header.table, header.priority, header.cookie, slots) == (
            *(4, given["table_id"], given["priority"], given["cookie"], []),
        )
        assert bits == expected_match(given["match"]["OFPMatch"])


def test_no_other_sample_changes_the_model(samples):
    bearing = ("FlowMod", "GroupMod", "PortMod", "FlowRemoved", "FlowStatsReply", "DescStatsReply")
    others = [
        message
        for message, kind, _ in samples.values()
        if not kind.endswith(bearing) and len(message) == int.from_bytes(message[2:4])
    ]
    assert len(others) > 150
    assert {Decoder(0).decode(message) for message in others} == {None}
