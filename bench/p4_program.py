"""A program like P4CONSIST's, as the BMv2 JSON and P4Info that p4c would write. p4c has not compiled it.

It routes tagged IPv4 by destination, VLAN and ingress port. Each switch adds a four-byte MRI record of its
id, the ingress port and the id of the rule. Like the paper's, it tests neither the TTL nor the stack's room.
"""

import json
from pathlib import Path
from typing import Any

TABLE, FORWARD, DROP = "MyIngress.ipv4_lpm", "MyIngress.ipv4_forward", "MyIngress.drop"
TRACE_TABLE, TRACE = "MyEgress.swtrace", "MyEgress.add_swtrace"
BMV2_JSON, P4INFO = "build/paths.json", "build/paths.p4.p4info.txtpb"
MAX_HOPS = 9

_Json = dict[str, Any]
_TYPES = {
    "scalars_0": "tmp:1 metadata.remaining:16 metadata.rule:20 _padding_0:3",
    "standard_metadata": "ingress_port:9 egress_spec:9 egress_port:9 instance_type:32 packet_length:32 "
    "enq_timestamp:32 enq_qdepth:19 deq_timedelta:32 deq_qdepth:19 ingress_global_timestamp:48 "
    "egress_global_timestamp:48 mcast_grp:16 egress_rid:16 checksum_error:1 parser_error:32 priority:3 "
    "_padding:3",
    "ethernet_t": "dstAddr:48 srcAddr:48 etherType:16",
    "dot1q_t": "pcp:3 dei:1 vlan:12 etherType:16",
    "ipv4_t": "version:4 ihl:4 diffserv:8 totalLen:16 identification:16 flags:3 fragOffset:13 ttl:8 "
    "protocol:8 hdrChecksum:16 srcAddr:32 dstAddr:32",
    "ipv4_option_t": "copyFlag:1 optClass:2 option:5 optionLength:8",
    "mri_t": "count:16",
    "switch_t": "swid:6 inport:6 rule:20",
}
_FIELDS = {
    name: {field: int(width) for field, width in (word.split(":") for word in words.split())}
    for name, words in _TYPES.items()
}
_HEADERS = {
    "scalars": "scalars_0",
    "standard_metadata": "standard_metadata",
    **{name: f"{name}_t" for name in ("ethernet", "dot1q", "ipv4", "ipv4_option", "mri")},
    **{f"swtraces[{index}]": "switch_t" for index in range(MAX_HOPS)},
}
_ERRORS = (
    *("NoError", "PacketTooShort", "NoMatch", "StackOutOfBounds", "HeaderTooShort", "ParserTimeout"),
    *("ParserInvalidArgument", "IPHeaderTooShort"),
)
_PARAMETERS = {
    "NoAction": {},
    DROP: {},
    FORWARD: {"dstAddr": 48, "port": 9, "rule": 20},
    TRACE: {"swid": 6},
}
_KEYS = {
    TABLE: {"hdr.ipv4.dstAddr": "lpm", "hdr.dot1q.vlan": "exact", "standard_metadata.ingress_port": "exact"},
    TRACE_TABLE: {},
}
_ACTIONS = {TABLE: (FORWARD, DROP, "NoAction"), TRACE_TABLE: (TRACE, "NoAction")}
_SIZE = 65536


def write_program(folder: Path) -> None:
    (folder / BMV2_JSON).parent.mkdir(parents=True, exist_ok=True)
    (folder / BMV2_JSON).write_text(json.dumps(compiled(), indent=1))
    (folder / P4INFO).write_text(_p4info())


def compiled() -> _Json:
    checked = [_field(f"ipv4.{name}") for name in _FIELDS["ipv4_t"] if name != "hdrChecksum"]
    stack = [index for index, kind in enumerate(_HEADERS.values()) if kind == "switch_t"]
    checksum = {"name": "cksum", "target": ["ipv4", "hdrChecksum"], "type": "generic", "calculation": "calc"}
    return {
        "header_types": _numbered(
            {"name": name, "fields": [[field, width, False] for field, width in fields.items()]}
            for name, fields in _FIELDS.items()
        ),
        "headers": _numbered(
            {"name": name, "header_type": kind, "metadata": not kind.endswith("_t"), "pi_omit": True}
            for name, kind in _HEADERS.items()
        ),
        "header_stacks": _numbered(
            [{"name": "swtraces", "header_type": "switch_t", "size": MAX_HOPS, "header_ids": stack}]
        ),
        "errors": [[name, number] for number, name in enumerate(_ERRORS)],
        "parsers": _numbered([{"name": "parser", "init_state": "start", "parse_states": _states()}]),
        "deparsers": _numbered([{"name": "deparser", "order": list(_HEADERS)[2:], "primitives": []}]),
        "calculations": _numbered([{"name": "calc", "algo": "csum16", "input": checked}]),
        "actions": _actions(),
        "pipelines": [_pipeline(0, "ingress", "ipv4", TABLE), _pipeline(1, "egress", "mri", TRACE_TABLE)],
        "checksums": _numbered([checksum | {"verify": False, "update": True, "if_cond": _valid("ipv4")}]),
        **{key: [] for key in ("header_union_types", "header_unions", "header_union_stacks", "field_lists")},
        **{key: [] for key in ("enums", "parse_vsets", "meter_arrays", "counter_arrays", "register_arrays")},
        **{key: [] for key in ("learn_lists", "force_arith", "extern_instances", "field_aliases")},
        "program": "paths.p4",
        "__meta__": {"version": [2, 23], "compiler": "bench/p4_program.py"},
    }


def _numbered(items: Any) -> list[_Json]:
    return [item | {"id": number} for number, item in enumerate(items)]


def _field(name: str) -> _Json:
    return {"type": "field", "value": name.split(".", 1)}


def _width(name: str) -> int:
    header, field = name.split(".", 1)
    return _FIELDS[_HEADERS[header]][field]


def _constant(value: int, width: int) -> _Json:
    return {"type": "hexstr", "value": f"0x{value:0{(width + 7) // 8 * 2}x}"}


def _operation(left: _Json | None, operator: str, right: _Json) -> _Json:
    return {"type": "expression", "value": {"op": operator, "left": left, "right": right}}


def _valid(header: str) -> _Json:
    return _operation(None, "d2b", _field(f"{header}.$valid$"))


def _primitive(operator: str, *parameters: _Json) -> _Json:
    return {"op": operator, "parameters": list(parameters)}


def _assign(name: str, value: _Json, operator: str = "assign") -> _Json:
    """p4c wraps an expression once more where it is a parameter."""
    wrapped = {"type": "expression", "value": value} if value["type"] == "expression" else value
    return _primitive(operator, _field(name), wrapped)


def _cast(value: _Json, width: int) -> _Json:
    return _operation(value, "&", _constant((1 << width) - 1, width))


def _add(name: str, step: int, operator: str = "assign") -> _Json:
    width = _width(name)
    total = _operation(_field(name), "+", _constant(step % (1 << width), width))
    return _assign(name, _cast(total, width), operator)


def _state(name: str, operations: list[_Json], key: str, value: int, then: str, otherwise: str) -> _Json:
    """An empty name of a state is `accept`."""
    return {
        "name": name,
        "parser_ops": operations,
        "transitions": [
            _constant(value, _width(key)) | {"mask": None, "next_state": then or None},
            {"type": "default", "value": None, "mask": None, "next_state": otherwise or None},
        ],
        "transition_key": [_field(key)],
    }


def _states() -> list[_Json]:
    def extract(header: str, kind: str = "regular") -> _Json:
        return _primitive("extract", {"type": kind, "value": header})

    left = "scalars.metadata.remaining"
    long_enough = _operation(None, "b2d", _operation(_field("ipv4.ihl"), ">=", _constant(5, 4)))
    ipv4 = [
        extract("ipv4"),
        _assign("scalars.tmp", long_enough, "set"),
        _primitive("verify", _operation(None, "d2b", _field("scalars.tmp")), _constant(7, 8)),
    ]
    mri = [extract("mri"), _assign(left, _field("mri.count"), "set")]
    record = [extract("swtraces", "stack"), _add(left, -1, "set")]
    return _numbered(
        [
            _state("start", [extract("ethernet")], "ethernet.etherType", 0x8100, "parse_dot1q", ""),
            _state("parse_dot1q", [extract("dot1q")], "dot1q.etherType", 0x800, "parse_ipv4", ""),
            _state("parse_ipv4", ipv4, "ipv4.ihl", 5, "", "parse_option"),
            _state("parse_option", [extract("ipv4_option")], "ipv4_option.option", 31, "parse_mri", ""),
            _state("parse_mri", mri, "mri.count", 0, "", "parse_swtrace"),
            _state("parse_swtrace", record, left, 0, "", "parse_swtrace"),
        ]
    )


def _actions() -> list[_Json]:
    first, second, third = ({"type": "runtime_data", "value": index} for index in range(3))
    bodies = {
        "NoAction": [],
        DROP: [_primitive("mark_to_drop", {"type": "header", "value": "standard_metadata"})],
        FORWARD: [
            _assign("standard_metadata.egress_spec", second),
            _assign("ethernet.srcAddr", _field("ethernet.dstAddr")),
            _assign("ethernet.dstAddr", first),
            _add("ipv4.ttl", -1),
            _assign("scalars.metadata.rule", third),
        ],
        TRACE: [
            _add("mri.count", 1),
            _primitive("push", {"type": "header_stack", "value": "swtraces"}, _constant(1, 8)),
            _primitive("add_header", {"type": "header", "value": "swtraces[0]"}),
            _assign("swtraces[0].swid", first),
            _assign("swtraces[0].inport", _cast(_field("standard_metadata.ingress_port"), 6)),
            _assign("swtraces[0].rule", _field("scalars.metadata.rule")),
            _add("ipv4.ihl", 1),
            _add("ipv4_option.optionLength", 4),
            _add("ipv4.totalLen", 4),
        ],
    }
    return _numbered(
        {
            "name": name,
            "runtime_data": [{"name": word, "bitwidth": width} for word, width in parameters.items()],
            "primitives": bodies[name],
        }
        for name, parameters in _PARAMETERS.items()
    )


def _pipeline(number: int, name: str, needs: str, table: str) -> _Json:
    """One table, applied if the header `needs` is valid."""
    node, actions = f"node_{2 + 4 * number}", _ACTIONS[table]
    key = [
        {"match_type": kind, "name": field, "target": field.removeprefix("hdr.").split("."), "mask": None}
        for field, kind in _KEYS[table].items()
    ]
    default = {"action_id": 0, "action_const": False, "action_data": [], "action_entry_const": False}
    described = {
        "name": table,
        "id": number,
        "key": key,
        "match_type": "lpm" if key else "exact",
        "type": "simple",
        "max_size": _SIZE,
        "with_counters": False,
        "support_timeout": False,
        "direct_meters": None,
        "action_ids": [list(_PARAMETERS).index(one) for one in actions],
        "actions": list(actions),
        "base_default_next": None,
        "next_tables": dict.fromkeys(actions),
        "default_entry": default,
    }
    test = {"name": node, "id": number, "expression": _valid(needs), "false_next": None, "true_next": table}
    parts = {"tables": [described], "action_profiles": [], "conditionals": [test]}
    return {"name": name, "id": number, "init_table": node, **parts}


def _p4info() -> str:
    """The top byte of an id is its kind: 1 for an action and 2 for a table."""

    def preamble(kind: int, number: int, name: str) -> str:
        alias = name.rpartition(".")[2]
        return f'  preamble {{ id: {(kind << 24) + number + 1} name: "{name}" alias: "{alias}" }}'

    lines = ['pkg_info { arch: "v1model" }']
    for number, (table, key) in enumerate(_KEYS.items()):
        lines += ["tables {", preamble(2, number, table)]
        for index, (field, kind) in enumerate(key.items(), 1):
            shape = f"bitwidth: {_width(field.removeprefix('hdr.'))} match_type: {kind.upper()}"
            lines.append(f'  match_fields {{ id: {index} name: "{field}" {shape} }}')
        for action in _ACTIONS[table]:
            lines.append(f"  action_refs {{ id: {(1 << 24) + list(_PARAMETERS).index(action) + 1} }}")
        lines += [f"  size: {_SIZE}", "}"]
    for number, (action, parameters) in enumerate(_PARAMETERS.items()):
        lines += ["actions {", preamble(1, number, action)]
        for index, (name, width) in enumerate(parameters.items(), 1):
            lines.append(f'  params {{ id: {index} name: "{name}" bitwidth: {width} }}')
        lines.append("}")
    return "\n".join([*lines, "type_info {", "}", ""])
