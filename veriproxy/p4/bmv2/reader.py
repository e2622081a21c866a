"""Makes a Program of BMv2's JSON, and checks that the P4Info belongs to it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt
from veriproxy.p4.bmv2.p4info import read_p4info
from veriproxy.p4.bmv2.statements import Json, Statements, number
from veriproxy.p4.code import STANDARD, valid
from veriproxy.p4.entries import Entry
from veriproxy.p4.files import parse_json, read_bytes
from veriproxy.p4.program import (
    Action,
    Checksum,
    Conditional,
    Key,
    MatchKind,
    Param,
    Program,
    State,
    Table,
    Transition,
)

_CORE_ERRORS = ("NoError", "PacketTooShort", "NoMatch", "StackOutOfBounds", "HeaderTooShort", "ParserTimeout")
_OPTIONAL = 6  # in P4Info's MatchField.MatchType


def read_program(bmv2_json: Path, p4info: Path | None = None) -> Program:
    info = None if p4info is None else read_p4info(p4info)
    return parse_program(read_bytes(bmv2_json), info, str(bmv2_json), str(p4info))


def parse_program(text: str | bytes, info: Any, place: str, info_place: str = "the P4Info") -> Program:
    """`info` is the P4Info message, or None. The places name the two in errors."""
    if info is not None and info.pkg_info.arch not in ("", "v1model"):
        raise InputError(
            f"the architecture {excerpt(info.pkg_info.arch)} is not supported, only v1model", info_place
        )
    raw = parse_json(text, place)
    try:
        if not {"pipelines", "parsers", "header_types"} <= raw.keys():
            raise InputError("this is not a program that p4c has compiled for BMv2")
        controls = sorted(one["name"] for key in ("parsers", "pipelines") for one in raw[key])
        if controls != ["egress", "ingress", "parser"] or all(
            one["name"] != STANDARD for one in raw["headers"]
        ):
            raise InputError(
                f"its architecture is not supported, only v1model (it has {', '.join(controls)})"
            )
        program = _Reader(raw).program(Path(str(raw.get("program") or place)).name)
    except InputError as error:
        raise error.at(place) from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else "a value has the wrong form"
        raise InputError(f"the compiled program is damaged: {cause}", place) from None
    try:
        return program if info is None else _with_p4info(program, info)
    except InputError as error:
        raise InputError(f"it doesn't belong to {place}: {error}", info_place) from None


class _Reader:
    def __init__(self, raw: Json) -> None:
        self._raw = raw
        self._code = Statements(raw)
        self._actions = {one["id"]: self._action(one) for one in raw["actions"]}

    def program(self, name: str) -> Program:
        raw, code = self._raw, self._code
        (parser,), (deparser,) = raw["parsers"], raw["deparsers"]
        pipelines = {one["name"]: one for one in raw["pipelines"]}
        program = Program(
            name=name,
            headers=code.headers,
            stacks=code.stacks,
            states={one["name"]: self._state(one) for one in parser["parse_states"]},
            start=parser["init_state"],
            ingress=pipelines["ingress"]["init_table"],
            egress=pipelines["egress"]["init_table"],
            tables={one["name"]: self._table(one) for part in pipelines.values() for one in part["tables"]},
            conditionals={
                one["name"]: Conditional(code.expr(one["expression"]), one["true_next"], one["false_next"])
                for part in pipelines.values()
                for one in part["conditionals"]
            },
            actions=tuple(self._actions.values()),
            deparsing=code.body(deparser.get("primitives", ())),
            emitted=tuple(code.headers[one].name for one in deparser["order"]),
            checksums=tuple(map(self._checksum, raw.get("checksums", ()))),
            field_lists={
                one["id"]: tuple(
                    code.var(part["value"]) for part in one["elements"] if part["type"] == "field"
                )
                for one in raw.get("field_lists", ())
            },
            errors={error: at for at, error in enumerate(_CORE_ERRORS)} | dict(raw.get("errors", ())),
            measured=frozenset(code.measured),
            raw=raw,
        )
        _check_flow(program)
        return program

    def _action(self, node: Json) -> Action:
        params = tuple(
            Param(at, one["name"], int(one["bitwidth"])) for at, one in enumerate(node["runtime_data"], 1)
        )
        return Action(
            str(node["name"]), 0, params, self._code.body(node["primitives"], [one.width for one in params])
        )

    def _state(self, node: Json) -> State:
        body = tuple(statement for one in node["parser_ops"] for statement in self._code.parser_op(one))
        key = tuple(
            (value, -(-width // 8) * 8) for value, width in map(self._code.sized, node["transition_key"])
        )
        ones = (1 << sum(width for _, width in key)) - 1
        transitions = []
        for one in node["transitions"]:
            mask = number(one["mask"]) & ones if one.get("mask") else ones
            if "default" in (one.get("type"), one["value"]):
                transitions.append(Transition(0, 0, one["next_state"]))
            else:
                value = None if one.get("type") == "parse_vset" else number(one["value"]) & mask
                transitions.append(Transition(value, mask, one["next_state"]))
        return State(body, key, tuple(transitions))

    def _table(self, node: Json) -> Table:
        name, keys = node["name"], tuple(self._key(one, at) for at, one in enumerate(node["key"], 1))
        if "action_ids" in node:
            actions = [self._actions[id_] for id_ in node["action_ids"]]
        else:
            actions = [one for one in self._actions.values() if one.name in node["actions"]]
        meters = (
            one for one in self._raw.get("meter_arrays", ()) if one["name"] == node.get("direct_meters")
        )
        default = node.get("default_entry")
        table = Table(
            name,
            0,
            keys,
            {action.name: action for action in actions},
            {"": node.get("base_default_next"), **node["next_tables"]},
            Entry(name, None, *self._call(default)) if default else Entry(name, None),
            constant="entries" in node,
            constant_default=bool(default and default.get("action_entry_const")),
            indirect=node["type"] != "simple",
            meter=next((self._code.var(one["result_target"]) for one in meters), None),
        )
        table = replace(table, entries=tuple(self._entries(table, node.get("entries", ()))))
        for entry in (table.default, *table.entries):
            if entry.action and len(table.actions[entry.action].params) != len(entry.params):
                raise InputError(f"an entry of {name} doesn't fit the parameters of {entry.action}")
        return table

    def _key(self, node: Json, id_: int) -> Key:
        if node["match_type"] == "valid":
            var, kind = valid(self._code.headers[node["target"]].name), MatchKind.EXACT
        elif node["match_type"] in list(MatchKind):
            var, kind = self._code.var(node["target"]), MatchKind(node["match_type"])
        else:
            raise InputError(f"the match kind {excerpt(node['match_type'])} is not supported")
        ones = (1 << var.width) - 1
        mask = number(node["mask"]) & ones if node.get("mask") else ones
        return Key(id_, node.get("name", str(var)), var.width, kind, var, mask)

    def _call(self, node: Json) -> tuple[str, tuple[int, ...]]:
        return self._actions[node["action_id"]].name, tuple(map(number, node.get("action_data", ())))

    def _entries(self, table: Table, nodes: Sequence[Json]) -> Iterator[Entry]:
        """Within BMv2 the lowest priority wins, and in P4Runtime the highest."""
        top = 1 + max((one.get("priority", 0) for one in nodes), default=0)
        for node in nodes:
            match = tuple(_pair(key, part) for key, part in zip(table.keys, node["match_key"], strict=True))
            priority = top - node.get("priority", 0) if table.prioritised else 0
            yield Entry(table.name, match, *self._call(node["action_entry"]), priority)

    def _checksum(self, node: Json) -> Checksum:
        code, target = self._code, node["target"]
        condition = code.expr(node["if_cond"]) if node.get("if_cond") else 1
        used: Json = next(
            (one for one in self._raw["calculations"] if one["name"] == node.get("calculation")), {}
        )
        parts = [one for one in used.get("input", ()) if one["type"] != "payload"]
        known = used.get("algo") == "csum16" and all(one["type"] in ("field", "hexstr") for one in parts)
        inputs = tuple(map(code.sized, parts)) if known else ()
        return Checksum(
            code.var(target),
            condition,
            inputs if known and all(width for _, width in inputs) else None,
            len(parts) < len(used.get("input", ())),
            node.get("verify", True),
            node.get("update", True),
        )


def _pair(key: Key, node: Json) -> tuple[int, int]:
    ones = (1 << key.width) - 1
    if node["match_type"] == "range":
        return number(node["start"]) & ones, number(node["end"]) & ones
    mask = (
        number(node["mask"]) & ones if "mask" in node else ones ^ ones >> node.get("prefix_length", key.width)
    )
    return number(node["key"]) & mask, mask


def _check_flow(program: Program) -> None:
    following = {name: {*table.next.values()} for name, table in program.tables.items()}
    following |= {name: {one.then, one.otherwise} for name, one in program.conditionals.items()}
    named = {program.ingress, program.egress}.union(*following.values()) - following.keys()
    states = {program.start, *(one.next for state in program.states.values() for one in state.transitions)}
    for name in (named | states - program.states.keys()) - {None}:
        raise InputError(f"the control flow leads to {excerpt(str(name))}, which it doesn't have")
    try:
        TopologicalSorter(following).prepare()
    except CycleError:
        raise InputError("a pipeline has a loop, which is not supported") from None


def _with_p4info(program: Program, info: Any) -> Program:
    declared = {one.preamble.name: one for one in info.actions}
    actions = {one: _declared_action(one, declared) for one in program.actions}
    tables = {
        name: replace(table, actions={key: actions[one] for key, one in table.actions.items()})
        for name, table in program.tables.items()
    }
    for one in info.tables:
        table = tables.get(one.preamble.name)
        if table is None or len(table.keys) != len(one.match_fields):
            how = "no such table" if table is None else "other keys for it"
            raise InputError(f"it has the table {excerpt(one.preamble.name)}, and the program has {how}")
        by_name = {field.name: field for field in one.match_fields}
        keys = []
        for key, in_place in zip(table.keys, one.match_fields, strict=True):
            field = by_name.get(key.name, in_place)
            kind = MatchKind.OPTIONAL if field.match_type == _OPTIONAL else key.kind
            if field.bitwidth > key.width:
                raise InputError(f"{field.name} of {table.name} has {field.bitwidth} bits, not {key.width}")
            keys.append(replace(key, id=field.id, name=field.name, kind=kind))
        constant = (table.constant and not one.has_initial_entries) or one.is_const_table
        tables[table.name] = replace(
            table, id=one.preamble.id, alias=one.preamble.alias, keys=tuple(keys), constant=constant
        )
    return replace(program, tables=tables, actions=tuple(actions.values()))


def _declared_action(action: Action, declared: Mapping[str, Any]) -> Action:
    if (one := declared.get(action.name)) is None:
        return action
    if len(one.params) != len(action.params):
        raise InputError(f"the two give {action.name} different parameters")
    params = tuple(
        Param(new.id, new.name, old.width) for new, old in zip(one.params, action.params, strict=True)
    )
    return replace(action, id=one.preamble.id, params=params)
