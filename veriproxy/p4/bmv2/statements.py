"""BMv2's headers, expressions and primitives, in the few forms of `code`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from veriproxy.errors import InputError
from veriproxy.p4 import code
from veriproxy.p4.code import Assign, CopyHeader, Expr, Op, Opaque, SetValid, Statement, Var, valid
from veriproxy.p4.program import Header

MAX_WIDTH = 4096

Json = Mapping[str, Any]

_BINARY = {"+", "-", "*", "/", "%", "<<", ">>", "&", "|", "^", "==", "!=", "<", "<=", ">", ">=", "and", "or"}
_CASTS = {"two_comp_mod", "usat_cast", "sat_cast"}
_ARITHMETIC = {
    "add": "+",
    "subtract": "-",
    "bit_and": "&",
    "bit_or": "|",
    "bit_xor": "^",
    "shift_left": "<<",
    "shift_right": ">>",
}
_IDLE = {"count", "register_write", "generate_digest", "no_op", "log_msg", "assert", "assume"}
_FIXED = {
    var.name: var for var in vars(code).values() if isinstance(var, Var) and var.header == code.STANDARD
}
_MEASURED = {
    *("enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth", "qid"),
    *("ingress_global_timestamp", "egress_global_timestamp"),
}


def number(text: str | int) -> int:
    return text if isinstance(text, int) else int(text, 16)


class Statements:
    """Translates the code of one program."""

    def __init__(self, raw: Json) -> None:
        self.headers: dict[str, Header] = {}
        self.measured: set[Var] = set()
        self._vars: dict[tuple[str, str], Var] = {}
        self._signed: set[Var] = set()
        self._saturating: set[Var] = set()
        types = {one["name"]: one["fields"] for one in raw["header_types"]}
        aliases = {tuple(target): name for name, target in raw.get("field_aliases", ())}
        for one in raw["headers"]:
            self._declare(one["name"], types[one["header_type"]], bool(one["metadata"]), aliases)
        names = {one["id"]: one["name"] for one in raw["headers"]}
        self.stacks, self._unions = (
            {one["name"]: tuple(names[id_] for id_ in one["header_ids"]) for one in raw.get(key, ())}
            for key in ("header_stacks", "header_unions")
        )
        kinds = {one["name"]: one["header_type"] for one in raw["headers"]}
        for stack in (name for name, held in self.stacks.items() if len({kinds[one] for one in held}) > 1):
            raise InputError(f"the compiled program is damaged: the stack {stack!r} mixes types of header")
        self._widths: Sequence[int] = ()

    def _declare(
        self, header: str, fields: Sequence[Any], metadata: bool, aliases: Mapping[Any, str]
    ) -> None:
        declared = []
        for name, width, *traits in fields:
            var = Var(header, name, 0 if width == "*" else int(width))
            if not 0 <= var.width <= MAX_WIDTH:
                raise InputError(f"{var} has {var.width:,} bits; the limit is {MAX_WIDTH:,}")
            owner, _, role = aliases.get((header, name), str(var)).partition(".")
            if owner in (code.STANDARD, "intrinsic_metadata", "queueing_metadata"):
                var = _FIXED.get(role, var)
                self.measured.update([var] if role in _MEASURED else [])
            for kind, has in zip((self._signed, self._saturating), traits, strict=False):
                kind.update([var] if has else [])
            declared.append(self._vars.setdefault((header, name), var))
        if not metadata and sum(var.width for var in declared) % 8:
            raise InputError(f"the header {header} is not a whole number of bytes")
        self._vars[header, "$valid$"] = valid(header)
        self.headers[header] = Header(header, tuple(declared), metadata)

    def var(self, name: Sequence[str]) -> Var:
        if tuple(name) not in self._vars:
            raise InputError(f"the field {'.'.join(name)} is used but not declared")
        return self._vars[name[0], name[1]]

    def _header(self, node: Json) -> str:
        return self.headers[node["value"]].name

    def sized(self, node: Json) -> tuple[Expr, int]:
        """An operand whose bits go into a key or a checksum, with their number."""
        if node["type"] == "hexstr":
            return number(node["value"]), node["bitwidth"]
        value = self.var(node["value"]) if node["type"] == "field" else self.expr(node)
        return (
            (value, value.width) if isinstance(value, Var | code.Last | code.Lookahead) else (Opaque(), 128)
        )

    def expr(self, node: Json) -> Expr:
        if "op" in node:
            return self._operation(node)
        value = node["value"]
        match node["type"]:
            case "expression":
                return self.expr(value)
            case "hexstr" | "bool":
                return int(number(value))
            case "field":
                var = self.var(value)
                if not var.width:
                    return Opaque()
                return Op("two_comp_mod", (var, var.width)) if var in self._signed else var
            case "runtime_data" | "local":
                return code.Argument(value, self._widths[value])
            case "lookahead":
                return code.Lookahead(int(value[0]), int(value[1]))
            case "stack_field":
                return code.Last(value[0], value[1], self.var((self.stacks[value[0]][0], value[1])).width)
        return Opaque()

    def _operation(self, node: Json) -> Expr:
        name, left, right = node["op"], node.get("left"), node["right"]
        if name == "valid" and right["type"] == "header":
            return valid(self._header(right))
        if name == "valid_union" and right["type"] == "header_union":
            return Op("!=", (_total([valid(one) for one in self._unions[right["value"]]]), 0))
        if name == "b2d":
            return self.expr(right)
        if name == "d2b":
            operand = self.expr(right)
            return operand if isinstance(operand, Var) and operand.width == 1 else Op("!=", (operand, 0))
        if name in ("not", "~"):
            return Op(name, (self.expr(right),))
        if name == "?":
            return Op(name, (self.expr(node["cond"]), self.expr(left or {}), self.expr(right)))
        if name in _BINARY or name in _CASTS:
            return Op(name, (self.expr(left or {}), self.expr(right)))
        return Opaque()

    def body(self, primitives: Sequence[Json], widths: Sequence[int] = ()) -> tuple[Statement, ...]:
        """An action's statements. `widths` are those of its parameters."""
        self._widths = widths
        groups = [list(self.primitive(one)) for one in primitives]
        statements: list[Statement] = []
        for index, group in enumerate(groups):
            for one in group:
                if isinstance(one, code.Jump):
                    place = sum(map(len, groups[: one.to]))
                    one = code.Jump(one.unless, place) if one.to > index else code.Unsupported("a loop")
                statements.append(one)
        return tuple(statements)

    def parser_op(self, node: Json) -> Iterator[Statement]:
        name, given = node["op"], node["parameters"]
        if name in ("extract", "extract_VL") and given[0]["type"] in ("regular", "stack"):
            target = given[0]["value"]
            header = self.headers[self.stacks[target][0] if given[0]["type"] == "stack" else target]
            if name == "extract" and not all(var.width for var in header.fields):
                yield code.Unsupported("a header of variable length")
            yield from self._leave_union(target)
            yield code.Extract(target, self.expr(given[1]) if name == "extract_VL" else None)
        elif name == "verify":
            yield code.Verify(self.expr(given[0]), self.expr(given[1]))
        elif name == "advance":
            yield code.Advance(self.expr(given[0]))
        elif name == "shift":
            yield code.Advance(8 * int(given[0]) if isinstance(given[0], int) else Opaque())
        else:
            for one in self.primitive(given[0] if name == "primitive" else node):
                yield (
                    code.Unsupported("a jump in the parser")
                    if isinstance(one, code.Jump | code.Exit)
                    else one
                )

    def primitive(self, node: Json) -> Iterator[Statement]:
        name, given = node["op"], node["parameters"]
        kinds = [one["type"] for one in given]
        if name in ("assign", "modify_field", "set"):
            yield self._assign(given[0], self.expr(given[1]))
        elif name in _ARITHMETIC:
            yield self._assign(given[0], Op(_ARITHMETIC[name], (self.expr(given[1]), self.expr(given[2]))))
        elif name in ("add_to_field", "subtract_from_field"):
            sign = "+" if name == "add_to_field" else "-"
            yield self._assign(given[0], Op(sign, (self.expr(given[0]), self.expr(given[1]))))
        elif name in ("drop", "mark_to_drop"):
            yield from (Assign(code.EGRESS_SPEC, code.DROP_PORT), Assign(code.MCAST_GRP, 0))
        elif name in ("add_header", "remove_header") and kinds == ["header"]:
            yield from self._leave_union(given[0]["value"]) if name == "add_header" else ()
            yield SetValid(self._header(given[0]), name == "add_header")
        elif name in ("assign_header", "copy_header") and kinds == ["header"] * 2:
            in_union = any(self._leave_union(given[0]["value"]))
            yield code.Unsupported(name) if in_union else CopyHeader(*map(self._header, given))
        elif name == "assign_header_stack":
            yield from map(CopyHeader, *(self.stacks[one["value"]] for one in given))
        elif name in ("push", "pop") and kinds == ["header_stack", "hexstr"]:
            stack = self.stacks[given[0]["value"]][:: 1 if name == "pop" else -1]
            count = number(given[1]["value"])
            yield from map(CopyHeader, stack, stack[count:])
            yield from (SetValid(one, False) for one in stack[max(len(stack) - count, 0) :])
        elif name in ("_jump", "_jump_if_zero"):
            yield code.Jump(self.expr(given[0]) if len(given) > 1 else 0, number(given[-1]["value"]))
        elif name == "exit":
            yield code.Exit()
        elif name not in _IDLE:
            yield from self._extern(name, given)

    def _extern(self, name: str, given: Sequence[Json]) -> Iterator[Statement]:
        if name == "register_read":
            yield self._assign(given[0], Opaque())
        elif name == "execute_meter":
            yield self._assign(given[2], Opaque(0, 3))
        elif name == "modify_field_with_hash_based_offset":
            count = self.expr(given[3])
            yield self._assign(given[0], Opaque(self.expr(given[1]), Op("?", (count, count, 1))))
        elif name == "modify_field_rng_uniform":
            low, high = self.expr(given[1]), self.expr(given[2])
            yield self._assign(given[0], Opaque(low, _total([Op("-", (high, low)), 1])))
        elif name in ("clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress"):
            yield Assign(code.CLONE_SESSION, Op("|", (self.expr(given[0]), code.CLONING)))
            yield Assign(code.CLONE_LIST, self.expr(given[1]) if len(given) > 1 else 0)
        elif name in ("resubmit", "recirculate"):
            yield Assign(code.AGAIN, 1)
        else:
            yield code.Unsupported(str(name))

    def _assign(self, target: Json, value: Expr) -> Statement:
        if target["type"] != "field":
            return code.Unsupported("an assignment to a computed place")
        var = self.var(target["value"])
        if var == valid(var.header):
            return code.Unsupported("an assignment to a header's validity")
        return Assign(var, Opaque() if var in self._saturating else value)

    def _leave_union(self, header: str) -> Iterator[Statement]:
        for members in self._unions.values():
            yield from (SetValid(one, False) for one in members if header in members and one != header)


def _total(terms: Sequence[Expr]) -> Expr:
    return terms[0] if len(terms) == 1 else Op("+", (terms[0], _total(terms[1:])))
