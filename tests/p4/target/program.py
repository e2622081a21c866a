"""Turns a BMv2 JSON program into Python functions.

In the generated source `f` is the packet's state (see layout.py), `x` the switch, and `p0`, `p1`, ... an
action's parameters. Each control node is a function that ends by calling the next.
"""

import json
from functools import cache

from tests.p4.target import helpers
from tests.p4.target.layout import Layout

# Nothing here depends on counts, colours or logs. A meter leaves every packet green.
_IGNORED = {"count", "log_msg", "no_op", "assert", "assume"}
# These leave a request with the switch, which acts on it at the end of the pipeline.
_REQUESTS = {
    "clone_ingress_pkt_to_egress": "clone",
    "clone_egress_pkt_to_egress": "clone",
    "generate_digest": "digest",
    "resubmit": "resubmit",
    "recirculate": "recirculate",
    "truncate": "truncate",
}


class Program:
    """`parse(f, data, x)` returns the payload, `ingress(f, x)` and `egress(f, x)` edit `f`, and
    `deparse(f, payload)` returns the frame."""

    def __init__(self, text):
        self.text = text
        self.json = document = json.loads(text)
        self.layout = layout = Layout(document)
        self.tables = {table["name"]: table for pipe in document["pipelines"] for table in pipe["tables"]}
        self.actions = {action["id"]: action for action in document["actions"]}
        self._errors = dict(map(tuple, document.get("errors", [])))
        self._calculations = {each["name"]: each for each in document.get("calculations", [])}
        self.blank = [0] * layout.size
        for header in layout.headers.values():
            self.blank[header.start] = int(header.metadata)
        lines = [*self._parser(document["parsers"][0]), *self._deparser(document["deparsers"][0])]
        for action in self.actions.values():
            lines += self._action(action)
        for pipeline in document["pipelines"]:
            lines += self._pipeline(pipeline)
        self.source = "\n".join(lines)
        scope = {**vars(helpers), "ERRORS": self._errors}
        exec(compile(self.source, f"<{document.get('program', 'p4')}>", "exec"), scope)
        self.parse, self.deparse = scope["parse"], scope["deparse"]
        self.ingress, self.egress = scope["ingress"], scope["egress"]

    @staticmethod
    @cache
    def of(text):
        return Program(text)

    def standard(self, name):
        return self.layout.slot("standard_metadata", name)

    def actions_of(self, table):
        """A table's actions by name. The compiler gives each table its own copy of an action."""
        if "action_ids" in table:
            return {self.actions[number]["name"]: self.actions[number] for number in table["action_ids"]}
        return {
            action["name"]: action for action in self.actions.values() if action["name"] in table["actions"]
        }

    def key_of(self, table):
        """Each key element as a type-value object."""
        return [
            {
                "type": "field",
                "value": [key["target"], "$valid$"] if key["match_type"] == "valid" else key["target"],
            }
            for key in table["key"]
        ]

    def _parser(self, parser):
        numbers = {state["name"]: number for number, state in enumerate(parser["parse_states"])}
        numbers[None] = -1
        yield from ("def parse(f, data, x):", " at = 0", f" state = {numbers[parser['init_state']]}")
        yield from (" try:", "  while state >= 0:")
        for number, state in enumerate(parser["parse_states"]):
            yield f"   if state == {number}:"
            for operation in state["parser_ops"]:
                yield from (f"    {line}" for line in self._parser_operation(operation))
            yield from (f"    {line}" for line in self._transition(state, numbers))
        yield " except ParserError as error:"
        yield f"  f[{self.standard('parser_error')}] = ERRORS.get(error.args[0], error.args[0])"
        yield " payload = data[at:]"
        for condition, target, result in self._checksums("verify"):
            yield f" if {condition} and {self.layout.value(target)} != {result}:"
            yield f"  f[{self.standard('checksum_error')}] = 1"
        yield " return payload"

    def _parser_operation(self, operation):
        layout, op, parameters = self.layout, operation["op"], operation["parameters"]
        if op == "extract":
            stack = layout.stacks[parameters[0]["value"]] if parameters[0]["type"] == "stack" else None
            if stack:
                header = stack.elements[0]
                yield f"i = {stack.start} + {stack.stride} * within(f[{stack.next}], {len(stack.elements)})"
            else:
                start, header = layout.header(parameters[0])
                yield f"i = {start}"
            yield f"if at + {header.size} > len(data): raise ParserError('PacketTooShort')"
            yield f"v = int.from_bytes(data[at:at + {header.size}]); at += {header.size}"
            fields = (
                f"v >> {sum(header.widths[index + 1 :])} & {(1 << width) - 1}"
                for index, width in enumerate(header.widths)
            )
            yield f"f[i:i + {header.end - header.start}] = 1, {', '.join(fields)}"
            if stack:
                yield f"f[{stack.next}] += 1"
        elif op == "set":
            yield layout.assign(parameters[0], layout.value(parameters[1]))
        elif op == "verify":
            yield f"if not {layout.value(parameters[0])}: raise ParserError({layout.value(parameters[1])})"
        elif op == "advance":
            yield f"v = {layout.value(parameters[0])}"
            yield "if v % 8: raise ParserError('ParserInvalidArgument')"
            yield "peek(data, at, 0, v); at += v // 8"
        elif op == "primitive":
            yield from self._primitive(parameters[0])
        else:
            raise NotImplementedError(f"the parser operation {op}")

    def _transition(self, state, numbers):
        parts = []
        for key in state["transition_key"]:
            if key["type"] == "lookahead":
                source, width = self.layout.value(key), key["value"][1]
            else:
                index, width, _ = self.layout.place(key)
                source = f"f[{index}]"
            parts.append((source, -(-width // 8) * 8))  # each part is padded to whole bytes
        yield f"v = {_joined(parts)}"
        yield "if False: pass"
        for each in state["transitions"]:
            if each.get("type") == "parse_vset":
                raise NotImplementedError("value sets")
            if each.get("type") == "default" or each["value"] == "default":
                yield f"else: state = {numbers[each['next_state']]}"
                return
            mask = -1 if each.get("mask") is None else int(each["mask"], 16)
            yield f"elif v & {mask} == {int(each['value'], 16) & mask}: state = {numbers[each['next_state']]}"
        yield "else: raise ParserError('NoMatch')" if parts else "else: state = -1"

    def _deparser(self, deparser):
        yield "def deparse(f, payload):"
        for condition, target, result in self._checksums("update"):
            yield f" if {condition}: {self.layout.assign(target, result)}"
        yield " out = b''"
        for name in deparser["order"]:
            header = self.layout.headers[name]
            parts = [(f"f[{header.start + 1 + index}]", width) for index, width in enumerate(header.widths)]
            yield f" if f[{header.start}]: out += ({_joined(parts)}).to_bytes({header.size})"
        yield " return out + payload"

    def _checksums(self, when):
        for checksum in self.json.get("checksums", []):
            if checksum.get(when, True):
                condition = self.layout.value(checksum["if_cond"]) if checksum.get("if_cond") else "True"
                target = {"type": "field", "value": checksum["target"]}
                valid = f"f[{self.layout.headers[checksum['target'][0]].start}]"
                yield (
                    f"{valid} and {condition}",
                    target,
                    self._hash(self._calculations[checksum["calculation"]]),
                )

    def _hash(self, calculation):
        parts = []
        for each in calculation["input"]:
            if each["type"] == "hexstr":
                parts.append((self.layout.value(each), each["bitwidth"]))
            else:
                index, width, _ = self.layout.place(each)
                parts.append((f"f[{index}]", width))
        return f"{calculation['algo']}({_joined(parts)}, {sum(width for _, width in parts)})"

    def _action(self, action):
        """The function returns True after `exit`."""
        parameters = "".join(f", p{index}" for index in range(len(action["runtime_data"])))
        yield f"def action{action['id']}(f, x{parameters}):"
        primitives = action["primitives"]
        if not any(each["op"].startswith("_jump") for each in primitives):
            yield from (f" {line}" for each in primitives for line in self._primitive(each))
            yield " pass"
            return
        yield " to = 0"  # jumps lead forward
        for index, each in enumerate(primitives):
            yield f" if to <= {index}:"
            yield from (f"  {line}" for line in self._primitive(each))

    def _primitive(self, primitive):
        layout, op, given = self.layout, primitive["op"], primitive["parameters"]
        value, length = layout.value, self.layout.size  # the slot after the fields has the packet's length
        if op in ("assign", "modify_field"):
            yield layout.assign(given[0], value(given[1]))
        elif op in ("mark_to_drop", "drop"):
            yield f"f[{self.standard('egress_spec')}] = x.drop_port; f[{self.standard('mcast_grp')}] = 0"
        elif op in ("add_header", "remove_header", "assign_header"):
            start, header = layout.header(given[0])
            slots = header.end - header.start
            yield f"i = {start}"
            if op == "add_header":
                fresh = (1,) + (0,) * (slots - 1)
                yield f"if not f[i]: f[i:i + {slots}] = {fresh}; f[{length}] += {header.size}"
            elif op == "remove_header":
                yield f"if f[i]: f[i] = 0; f[{length}] -= {header.size}"
            else:
                yield f"j = {layout.header(given[1])[0]}"
                yield f"if f[j]: f[i:i + {slots}] = f[j:j + {slots}]"
                yield "else: f[i] = 0"
        elif op in ("push", "pop"):
            stack = layout.stacks[given[0]["value"]]
            size, start, end = len(stack.elements), stack.start, stack.elements[-1].end
            count = min(size, int(given[1]["value"], 16))
            moved, new = count * stack.stride, [0] * count * stack.stride
            if op == "push":
                yield f"f[{start}:{end}] = {new} + f[{start}:{end - moved}]"
                yield f"f[{stack.next}] = min({size}, f[{stack.next}] + {count})"
            else:
                yield f"f[{start}:{end}] = f[{start + moved}:{end}] + {new}"
                yield f"f[{stack.next}] = max(0, f[{stack.next}] - {count})"
        elif op == "exit":
            yield "return True"
        elif op == "_jump":
            yield f"to = {value(given[0])}"
        elif op == "_jump_if_zero":
            yield f"if not {value(given[0])}: to = {value(given[1])}"
        elif op == "modify_field_with_hash_based_offset":
            hashed = self._hash(self._calculations[given[2]["value"]])
            yield layout.assign(given[0], f"({value(given[1])} + {hashed} % max(1, {value(given[3])}))")
        elif op == "modify_field_rng_uniform":
            yield layout.assign(given[0], f"x.random.randint({value(given[1])}, {value(given[2])})")
        elif op == "register_read":
            yield layout.assign(given[0], f"x.registers.get(({given[1]['value']!r}, {value(given[2])}), 0)")
        elif op == "register_write":
            name = given[0]["value"]
            [width] = [each["bitwidth"] for each in self.json["register_arrays"] if each["name"] == name]
            yield f"x.registers[{name!r}, {value(given[1])}] = {value(given[2])} & {(1 << width) - 1}"
        elif op == "execute_meter":
            yield layout.assign(given[2], "0")
        elif op in _REQUESTS:
            yield f"x.requests[{_REQUESTS[op]!r}] = [{', '.join(map(value, given))}]"
        elif op in _IGNORED:
            yield "pass"
        else:
            raise NotImplementedError(f"the primitive {op}")

    def _pipeline(self, pipeline):
        nodes = [*pipeline["tables"], *pipeline["conditionals"]]
        names = {node["name"]: f"{pipeline['name']}{number}" for number, node in enumerate(nodes)}
        selectors = {each["name"]: each.get("selector") for each in pipeline.get("action_profiles", [])}

        def go(name):
            return "return" if name is None else f"return {names[name]}(f, x)"

        yield f"def {pipeline['name']}(f, x): {go(pipeline['init_table'])}"
        for node in pipeline["conditionals"]:
            yield f"def {names[node['name']]}(f, x):"
            yield f" if {self.layout.value(node['expression'])}: {go(node['true_next'])}"
            yield f" {go(node['false_next'])}"
        for table in pipeline["tables"]:
            parts = []
            for key, operand in zip(table["key"], self.key_of(table), strict=True):
                index, width, _ = self.layout.place(operand)
                valid = self.layout.slot(operand["value"][0], "$valid$")  # else the key is zero
                mask = int(key.get("mask") or "-1", 16)
                parts.append((f"(f[{valid}] and f[{index}] & {mask})", width))
            yield f"def {names[table['name']]}(f, x):"
            yield f" table = x.tables[{table['name']!r}]"
            yield f" hit = table.find({_joined(parts)})"
            yield " entry = hit or table.default"
            yield " x.hits.append((table.name, entry))"
            yield " action, parameters = entry.action, entry.parameters"
            if table["type"] != "simple":
                selector = selectors[table["action_profile"]]
                choice = self._hash(selector) if selector else "0"
                yield f" action, parameters = x.resolve({table['action_profile']!r}, entry, {choice})"
            following = table["next_tables"]
            by_hit = "__HIT__" in following or "__MISS__" in following
            for name, action in self.actions_of(table).items():
                yield f" if action == {name!r}:"
                yield f"  if action{action['id']}(f, x, *parameters): return"
                if not by_hit:
                    yield f"  {go(following.get(name))}"
            if by_hit:
                yield f" if hit: {go(following.get('__HIT__'))}"
                yield f" {go(following.get('__MISS__'))}"
            else:
                yield f" {go(table.get('base_default_next'))}"


def _joined(parts):
    """Source that concatenates (source, width) parts, the first being the most significant."""
    terms, shift = [], 0
    for source, width in reversed(parts):
        terms.append(f"{source} << {shift}" if shift else source)
        shift += width
    return " | ".join(terms) or "0"
