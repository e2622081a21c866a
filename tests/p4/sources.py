"""Writes BMv2's JSON and a P4Info from a few lines in Python's syntax, since tests have no p4c.

`std` is the standard metadata, `meta` the user's, and `h.valid` a header's validity.
"""

import ast
import json
import re
from textwrap import dedent

HEADERS = {
    "eth": {"dst": 48, "src": 48, "type": 16},
    "tunnel": {"inner": 16, "id": 16},
    "label": {"last": 1, "port": 7},  # a stack of three
    "ip": {
        "version": 4,
        "ihl": 4,
        "tos": 8,
        "rest": 48,
        "ttl": 8,
        "proto": 8,
        "sum": 16,
        "src": 32,
        "dst": 32,
    },
    "tcp": {"sport": 16, "dport": 16, "rest": 128},
    "udp": {"sport": 16, "dport": 16, "rest": 32},
}
STANDARD = {
    "ingress_port": 9,
    "egress_spec": 9,
    "egress_port": 9,
    "instance_type": 32,
    "packet_length": 32,
    "enq_qdepth": 19,
    "mcast_grp": 16,
    "egress_rid": 16,
    "checksum_error": 1,
    "parser_error": 32,
}
META = {"a": 8, "b": 8, "hop": 16}
LABELS = [f"label[{at}]" for at in range(3)]
# Each state's header, its key, and where values lead. None is the default.
PARSER = {
    "start": ("eth", "eth.type", {0x0800: "ip", 0x1212: "tunnel", 0x1234: "label"}),
    "tunnel": ("tunnel", "tunnel.inner", {0x0800: "ip"}),
    "label": ("label", "label.last", {1: "ip", None: "label"}),
    "ip": ("ip", "ip.proto", {6: "tcp", 17: "udp"}),
    "tcp": ("tcp", None, {}),
    "udp": ("udp", None, {}),
}
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.Invert: "~",
}
_OWNERS = {"std": "standard_metadata", "meta": "scalars"}
_NAMED = {"label": "header_stack", "std": "header", "state": "register_array", "five": "calculation"}


def _field(text):
    owner, name = text.rsplit(".", 1)
    return [_OWNERS.get(owner, owner), "$valid$" if name == "valid" else name]


def _width(text):
    owner, name = text.rsplit(".", 1)
    return {**HEADERS, "std": STANDARD, "meta": META}[owner.partition("[")[0]].get(name, 1)


def _op(name, left, right, **more):
    return {"type": "expression", "value": {"op": name, "left": left, "right": right, **more}}


def _expr(node, params=()):
    def of(one):
        return _expr(one, params)

    text = ast.unparse(node)
    match node:
        case ast.Constant(value):
            return {"type": "hexstr", "value": hex(value)}
        case ast.Attribute(attr=name):
            field = {"type": "field", "value": _field(text)}
            return _op("d2b", None, field) if name == "valid" else field
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) | ast.BoolOp(op, [left, right]):
            return _op(_OPERATORS[type(op)], of(left), of(right))
        case ast.UnaryOp(op, operand):
            return _op(_OPERATORS[type(op)], None, of(operand))
        case ast.IfExp(test, then, otherwise):
            return _op("?", of(then), of(otherwise), cond=of(test))
    if text in params:
        return {"type": "local", "value": params.index(text)}
    return {"type": _NAMED.get(text, "header"), "value": _OWNERS.get(text, text)}


def _primitives(body, params, start=0):
    found = []
    for node in body:
        if isinstance(node, ast.Assign):
            ones = {"type": "hexstr", "value": hex((1 << _width(ast.unparse(node.targets[0]))) - 1)}
            given = [_expr(node.targets[0]), _op("&", _expr(node.value, params), ones)]
            found.append({"op": "assign", "parameters": given})
        elif isinstance(node, ast.If):
            inner = _primitives(node.body, params, start + len(found) + 1)
            end = {"type": "hexstr", "value": hex(start + len(found) + 1 + len(inner))}
            test = _op("b2d", None, _expr(node.test, params))
            found += [{"op": "_jump_if_zero", "parameters": [test, end]}, *inner]
        elif isinstance(node, ast.Expr):
            found.append(
                {"op": node.value.func.id, "parameters": [_expr(one, params) for one in node.value.args]}
            )
    return found


class Source:
    """`actions` is functions whose parameters are annotated with their widths. A table is written as
    "ip.dst:lpm ip.proto:exact | forward drop", and its last action is the default.
    """

    def __init__(self, ingress, actions="", tables=None, egress="", parser=PARSER, constant=None):
        self._actions, self._declared, self._constant = {}, tables or {}, constant or {}
        for node in ast.parse(dedent(actions) + "\ndef nothing(): pass\ndef drop(): mark_to_drop(std)").body:
            self._action(node.name, {one.arg: one.annotation.value for one in node.args.args}, node.body)
        self._count = 0
        pipelines = [self._pipeline(0, "ingress", ingress), self._pipeline(1, "egress", egress)]
        types = {"scalars": META, "standard_metadata": STANDARD, **HEADERS}
        names = [one for name in types for one in (LABELS if name == "label" else [name])]
        self.json = {
            "header_types": [
                {"name": name, "id": at, "fields": [[*pair, False] for pair in fields.items()]}
                for at, (name, fields) in enumerate(types.items())
            ],
            "headers": [
                {"name": name, "id": at, "header_type": name.partition("[")[0], "metadata": at < 2}
                for at, name in enumerate(names)
            ],
            "header_stacks": [
                {"name": "label", "id": 0, "header_type": "label", "size": 3, "header_ids": [4, 5, 6]}
            ],
            "parsers": [
                {
                    "name": "parser",
                    "init_state": "start",
                    "parse_states": [_state(*one) for one in parser.items()],
                }
            ],
            "deparsers": [{"name": "deparser", "order": names[2:]}],
            "errors": [["NoError", 0], ["PacketTooShort", 1], ["NoMatch", 2], ["StackOutOfBounds", 3]],
            "field_lists": [
                {"id": 1, "name": "kept", "elements": [{"type": "field", "value": _field("meta.a")}]}
            ],
            "register_arrays": [{"name": "state", "id": 0, "size": 4, "bitwidth": 8}],
            "calculations": [
                {
                    "name": "five",
                    "id": 0,
                    "algo": "crc16",
                    "input": [{"type": "field", "value": _field("eth.src")}],
                }
            ],
            "actions": list(self._actions.values()),
            "pipelines": pipelines,
            "program": "test.p4",
        }
        self.text = json.dumps(self.json)

    def _action(self, name, params, body):
        self._actions[name] = {
            "name": name,
            "id": len(self._actions),
            "runtime_data": [{"name": one, "bitwidth": width} for one, width in params.items()],
            "primitives": _primitives(body, list(params)),
        }

    def _pipeline(self, id_, name, text):
        self._part = {"name": name, "id": id_, "tables": [], "conditionals": [], "action_profiles": []}
        return self._part | {"init_table": self._block(ast.parse(dedent(text)).body, None)}

    def _block(self, body, then):
        for node in reversed(body):
            self._count += 1
            name, called = (
                f"node_{self._count}",
                re.match(r"\w*", ast.unparse(getattr(node, "test", node)))[0],
            )
            if called in self._declared and isinstance(node, ast.If):  # "if acl():" asks for a hit
                ways = {"__HIT__": self._block(node.body, then), "__MISS__": self._block(node.orelse, then)}
                then = self._table(called, self._declared[called], then, ways)
            elif called in self._declared:
                then = self._table(called, self._declared[called], then)
            elif isinstance(node, ast.If):
                ways = {
                    "true_next": self._block(node.body, then),
                    "false_next": self._block(node.orelse, then),
                }
                self._part["conditionals"].append({"name": name, "expression": _expr(node.test), **ways})
                then = name
            else:
                self._action(name, {}, [node])
                then = self._table(name, f"| {name}", then)
        return then

    def _table(self, name, text, then, ways=None):
        keys, actions = (part.split() for part in text.split("|"))
        hidden = name not in self._declared
        table = {
            "name": name,
            "key": [
                {"match_type": kind, "name": key, "target": _field(key), "mask": None}
                for key, kind in (one.split(":") for one in keys)
            ],
            "type": "simple",
            "action_ids": [self._actions[one]["id"] for one in actions],
            "actions": actions,
            "base_default_next": then,
            "next_tables": ways or dict.fromkeys(actions, then),
            "default_entry": {
                "action_id": self._actions[actions[-1]]["id"],
                "action_data": [],
                "action_entry_const": hidden,
            },
        }
        for priority, (match, action, data) in enumerate(self._constant.get(name, ()), 1):
            call = {"action_id": self._actions[action]["id"], "action_data": list(map(hex, data))}
            table.setdefault("entries", []).append(
                {"match_key": match, "action_entry": call, "priority": priority}
            )
        self._part["tables"].append(table)
        return name

    @property
    def p4info(self):
        """As p4c's JSON."""
        tables = [
            one for part in self.json["pipelines"] for one in part["tables"] if one["name"] in self._declared
        ]
        return {
            "pkgInfo": {"arch": "v1model"},
            "tables": [
                {
                    "preamble": {"id": 0x2000000 + at, "name": table["name"]},
                    "matchFields": [
                        {
                            "id": id_,
                            "name": key["name"],
                            "bitwidth": _width(key["name"]),
                            "matchType": key["match_type"].upper(),
                        }
                        for id_, key in enumerate(table["key"], 1)
                    ],
                }
                for at, table in enumerate(tables)
            ],
        }

    def keys(self, table):
        """The name, kind and width of each."""
        return [
            (*one.split(":"), _width(one.split(":")[0]))
            for one in self._declared[table].split("|")[0].split()
        ]

    def params(self, action):
        return [one["name"] for one in self._actions[action]["runtime_data"]]


def _state(name, description):
    header, key, ways = description
    stacked = header == "label"
    return {
        "name": name,
        "parser_ops": [
            {"op": "extract", "parameters": [{"type": "stack" if stacked else "regular", "value": header}]}
        ],
        "transition_key": [{"type": "stack_field" if stacked else "field", "value": _field(key)}]
        if key
        else [],
        "transitions": [
            {
                "type": "default" if value is None else "hexstr",
                "value": None if value is None else hex(value),
                "mask": None,
                "next_state": following,
            }
            for value, following in {**ways, None: ways.get(None)}.items()
        ],
    }
