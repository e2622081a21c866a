"""Where a program's fields lie in the list that holds one packet's state, and its expressions as Python.

The list is called `f`. Each header takes one slot for its validity and then one for each field. A stack's
elements are adjacent, and its next index has a slot of its own.
"""

from dataclasses import dataclass

_INFIX = {"+", "-", "*", "<<", ">>", "==", "!=", ">", ">=", "<", "<=", "and", "or", "&", "|", "^", "%"}
_UNARY = {"not": "(not {})", "~": "(~{})", "d2b": "({} != 0)", "b2d": "(1 if {} else 0)"}


@dataclass(frozen=True)
class Header:
    start: int
    names: tuple[str, ...]
    widths: tuple[int, ...]
    signed: tuple[bool, ...]
    metadata: bool

    @property
    def end(self):
        return self.start + 1 + len(self.names)

    @property
    def size(self):
        return sum(self.widths) // 8


@dataclass(frozen=True)
class Stack:
    elements: tuple[Header, ...]
    next: int

    @property
    def start(self):
        return self.elements[0].start

    @property
    def stride(self):
        return self.elements[0].end - self.start


class Layout:
    def __init__(self, program):
        if program.get("header_unions"):
            raise NotImplementedError("header unions")
        types = {kind["name"]: kind["fields"] for kind in program["header_types"]}
        by_id = {header["id"]: header for header in program["headers"]}
        stacks = program.get("header_stacks", [])
        stacked = [number for stack in stacks for number in stack["header_ids"]]
        self.headers, self.stacks, self.size = {}, {}, 0
        for number in [number for number in by_id if number not in stacked] + stacked:
            fields = types[by_id[number]["header_type"]]
            if any(field[1] == "*" for field in fields):
                raise NotImplementedError("fields of variable length")
            header = self.headers[by_id[number]["name"]] = Header(
                self.size,
                tuple(field[0] for field in fields),
                tuple(field[1] for field in fields),
                tuple(len(field) > 2 and bool(field[2]) for field in fields),
                by_id[number]["metadata"],
            )
            self.size = header.end
        for stack in stacks:
            elements = tuple(self.headers[by_id[number]["name"]] for number in stack["header_ids"])
            self.stacks[stack["name"]] = Stack(elements, self.size)
            self.size += 1

    def slot(self, header, field):
        found = self.headers[header]
        return found.start + (0 if field == "$valid$" else 1 + found.names.index(field))

    def place(self, operand):
        """The source of a field's index in `f`, its width, and whether it is signed."""
        kind, value = operand["type"], operand["value"]
        if kind == "expression" and "op" not in value:
            return self.place(value)
        if kind == "field":
            header, name = self.headers[value[0]], value[1]
            if name == "$valid$":
                return str(header.start), 1, False
            start, offset = header.start, header.names.index(name)
        elif kind == "stack_field":
            stack = self.stacks[value[0]]
            header = stack.elements[0]
            start = f"{stack.start} + {stack.stride} * within(f[{stack.next}] - 1, {len(stack.elements)})"
            offset = header.names.index(value[1])
        elif kind == "expression" and value["op"] == "access_field":
            (start, header), offset = self.header(value["left"]), value["right"]
            if offset == len(header.names):  # the hidden field
                return str(start), 1, False
        else:
            raise NotImplementedError(f"{operand} as a field")
        return f"{start} + {1 + offset}", header.widths[offset], header.signed[offset]

    def header(self, operand):
        """The source of a header's first index in `f`, and a header of its type."""
        kind, value = operand["type"], operand["value"]
        if kind in ("header", "regular"):
            return str(self.headers[value].start), self.headers[value]
        if "op" not in value:
            return self.header(value)
        stack = self.stacks[value["left"]["value"]]
        index = f"within({self.value(value['right'])}, {len(stack.elements)})"
        return f"{stack.start} + {stack.stride} * {index}", stack.elements[0]

    def assign(self, operand, source):
        index, width, _ = self.place(operand)
        return f"f[{index}] = {source} & {(1 << width) - 1}"

    def value(self, operand):
        """Python source for a type-value object. Arithmetic is unbounded until a value is stored."""
        kind, value = operand["type"], operand["value"]
        if kind == "hexstr":
            return f"({int(value, 16)})"
        if kind == "bool":
            return str(bool(value))
        if kind in ("runtime_data", "local"):
            return f"p{value}"
        if kind == "lookahead":
            return f"peek(data, at, {value[0]}, {value[1]})"
        if kind == "expression" and "op" not in value:
            return self.value(value)
        if kind == "expression" and value["op"] != "access_field":
            return self._operation(value)
        index, width, signed = self.place(operand)
        return f"two_comp_mod(f[{index}], {width})" if signed else f"f[{index}]"

    def _operation(self, node):
        op = node["op"]
        if op == "valid":
            return f"(f[{self.header(node['right'])[0]}] != 0)"
        if op in ("last_stack_index", "size_stack"):
            return f"(f[{self.stacks[node['right']['value']].next}] - {int(op == 'last_stack_index')})"
        right = self.value(node["right"])
        if node.get("left") is None:
            return {**_UNARY, "-": "(-{})"}[op].format(right)
        left = self.value(node["left"])
        if op in _INFIX:
            return f"({left} {op} {right})"
        if op == "?":
            return f"({left} if {self.value(node['cond'])} else {right})"
        if op in ("two_comp_mod", "sat_cast", "usat_cast"):
            return f"{op}({left}, {right})"
        raise NotImplementedError(f"the operator {op}")
