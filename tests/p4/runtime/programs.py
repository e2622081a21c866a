"""The tutorials' `basic`, with what it lacks added to its compiled form."""

import json

from finsy.proto import p4i, p4r
from google.protobuf import text_format

ROUTES, FORWARD, DROP, NO_ACTION = 37375156, 28792405, 25652968, 21257015
ACL, FLOOD, TRANSLATE, PROFILE = 0x02000001, 0x01000001, 0x01000002, 0x11000001


def basic(folder):
    info = text_format.Parse((folder / "build" / "basic.p4.p4info.txtpb").read_text(), p4i.P4Info())
    return json.loads((folder / "build" / "basic.json").read_text()), info


def config_of(program, info):
    return p4r.ForwardingPipelineConfig(p4info=info, p4_device_config=json.dumps(program).encode())


def _routes(program):
    [table] = [each for each in program["pipelines"][0]["tables"] if each["name"] == "MyIngress.ipv4_lpm"]
    return table


def _with_action(program, info, name, number, field, width):
    """An action of the routing table that assigns its one parameter."""
    operands = [{"type": "field", "value": field}, {"type": "runtime_data", "value": 0}]
    action = {
        "name": name,
        "id": len(program["actions"]),
        "runtime_data": [{"name": "to", "bitwidth": width}],
    }
    program["actions"].append(action | {"primitives": [{"op": "assign", "parameters": operands}]})
    table = _routes(program)
    table["actions"].append(name)
    table["action_ids"].append(action["id"])
    table["next_tables"][name] = None
    info.actions.add(
        preamble={"id": number, "name": name}, params=[{"id": 1, "name": "to", "bitwidth": width}]
    )
    info.tables[0].action_refs.add(id=number)
    return program, info


def with_multicast(program, info):
    return _with_action(program, info, "flood", FLOOD, ["standard_metadata", "mcast_grp"], 16)


def with_translation(program, info):
    return _with_action(program, info, "translate", TRANSLATE, ["ipv4", "dstAddr"], 32)


def with_acl(program, info):
    """A second table, which overrides the route: ternary on the source, and a range of protocols."""
    routes = _routes(program)
    fields = (("ternary", "srcAddr", 32), ("range", "protocol", 8))
    key = [
        {"match_type": kind, "name": f"hdr.ipv4.{name}", "target": ["ipv4", name], "mask": None}
        for kind, name, _ in fields
    ]
    [nothing] = [each["id"] for each in program["actions"] if each["name"] == "NoAction"]
    acl = {"name": "acl", "id": 9, "key": key, "match_type": "range"}
    program["pipelines"][0]["tables"].append(
        routes | acl | {"default_entry": {"action_id": nothing, "action_data": []}}
    )
    routes["next_tables"], routes["base_default_next"] = dict.fromkeys(routes["next_tables"], "acl"), "acl"
    table = info.tables.add(
        preamble={"id": ACL, "name": "acl"}, action_refs=info.tables[0].action_refs, size=64
    )
    for number, (kind, name, width) in enumerate(fields, 1):
        table.match_fields.add(id=number, name=f"hdr.ipv4.{name}", bitwidth=width, match_type=kind.upper())
    return program, info


def with_selector(program, info):
    """The routes take members and groups, and the source address chooses within a group."""
    selector = {"algo": "identity", "input": [{"type": "field", "value": ["ipv4", "srcAddr"]}]}
    program["pipelines"][0]["action_profiles"] = [
        {"name": "hops", "id": 0, "max_size": 64, "selector": selector}
    ]
    table = _routes(program)
    table.update(type="indirect_ws", action_profile="hops")
    del table["default_entry"]
    info.action_profiles.add(preamble={"id": PROFILE, "name": "hops"}, table_ids=[ROUTES], with_selector=True)
    info.tables[0].implementation_id = PROFILE
    return program, info
