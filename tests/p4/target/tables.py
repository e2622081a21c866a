"""A match-action table: one hash table for each mask in use."""

import socket
from functools import lru_cache
from typing import NamedTuple


class Entry(NamedTuple):
    """`value` and `mask` are over the concatenated key. A range is (shift, mask, low, high) in that key.

    The higher priority wins, as in P4Runtime. In an indirect table `action` is "member" or "group" and the
    parameter is its id; or it is "set", and the parameters are (action, parameters) pairs.
    """

    value: int
    mask: int
    action: str | None
    parameters: tuple = ()
    priority: int = 0
    ranges: tuple = ()


@lru_cache(1 << 17)
def number(value):
    """A value as the tutorials write it: a number, or a MAC, IPv4 or IPv6 address."""
    if not isinstance(value, str):
        return int(value)
    if len(value) == 17 and value.count(":") == 5 and "::" not in value:
        return int(value.replace(":", ""), 16)
    if ":" in value:
        return int.from_bytes(socket.inet_pton(socket.AF_INET6, value))
    return int.from_bytes(socket.inet_aton(value)) if "." in value else int(value, 0)


class Table:
    def __init__(self, program, description):
        self.name, self.capacity = description["name"], description.get("max_size")
        self.actions = {
            name: tuple(parameter["name"] for parameter in action["runtime_data"])
            for name, action in program.actions_of(description).items()
        }
        widths = [program.layout.place(operand)[1] for operand in program.key_of(description)]
        # The name, match type, width and shift of each element.
        self.key = [
            (key.get("name") or ".".join(key["target"]), key["match_type"], width, sum(widths[index + 1 :]))
            for index, (key, width) in enumerate(zip(description["key"], widths, strict=True))
        ]
        self.prioritized = any(kind in ("ternary", "range", "optional") for _, kind, _, _ in self.key)
        self._masks = {}  # mask: {value: an entry, or with priorities a list of them, best first}
        self._order = []
        self.initial = Entry(0, 0, None)
        if default := description.get("default_entry"):
            self.initial = self.initial._replace(**_call(program, default))
        self.default = self.initial
        constant = description.get("entries", [])
        lowest = max((each.get("priority", 0) for each in constant), default=0)
        for each in constant:  # in BMv2's JSON, the lower number wins
            match = {
                name: _constant(key) for (name, *_), key in zip(self.key, each["match_key"], strict=True)
            }
            priority = lowest + 1 - each.get("priority", 0)
            self.put(self.entry(match, priority=priority)._replace(**_call(program, each["action_entry"])))

    def entry(self, match, action=None, parameters=(), priority=0):
        """An entry from a match as the tutorials' runtime files write it. It isn't stored."""
        value = mask = 0
        ranges = ()
        for name, kind, width, shift in self.key:
            given = match.get(name)
            if given is None:
                continue
            every = (1 << width) - 1
            if not isinstance(given, list | tuple):
                given = (given,)
            if kind == "range":
                ranges += ((shift, every, number(given[0]), number(given[1])),)
                continue
            if len(given) == 1:
                part = every
            else:
                part = every ^ every >> given[1] if kind == "lpm" else number(given[1])
            value |= (number(given[0]) & part) << shift
            mask |= part << shift
        return Entry(value, mask, action, tuple(parameters), priority if self.prioritized else 0, ranges)

    def put(self, entry):
        """Adds the entry, or replaces the one with its key."""
        values = self._masks.get(entry.mask)
        if values is None:
            values = self._masks[entry.mask] = {}
            self._order = sorted(self._masks.items(), key=lambda pair: -pair[0].bit_count())
        if not self.prioritized:
            values[entry.value] = entry
        elif entry.value not in values:
            values[entry.value] = [entry]
        else:
            others = [each for each in values[entry.value] if each[4:] != entry[4:]]
            values[entry.value] = sorted([*others, entry], key=lambda each: -each.priority)

    def get(self, entry):
        """The stored entry with the same key, or None."""
        found = self._masks.get(entry.mask, {}).get(entry.value)
        if not self.prioritized:
            return found
        return next((each for each in found or () if each[4:] == entry[4:]), None)

    def remove(self, entry):
        stored = self.get(entry)
        if stored is None:
            raise KeyError(f"{self.name} has no entry like {entry}")
        values = self._masks[entry.mask]
        if self.prioritized and len(values[entry.value]) > 1:
            values[entry.value].remove(stored)
        else:
            del values[entry.value]

    def __len__(self):
        if self.prioritized:
            return sum(sum(map(len, values.values())) for values in self._masks.values())
        return sum(map(len, self._masks.values()))

    def __iter__(self):
        for values in self._masks.values():
            for found in values.values():
                yield from found if self.prioritized else (found,)

    def find(self, key):
        if not self.prioritized:
            for mask, values in self._order:
                if (entry := values.get(key & mask)) is not None:
                    return entry
            return None
        best = None
        for mask, values in self._order:
            for entry in values.get(key & mask, ()):
                if best is not None and entry.priority <= best.priority:
                    break
                if not entry.ranges or all(
                    a <= key >> shift & bits <= b for shift, bits, a, b in entry.ranges
                ):
                    best = entry
                    break
        return best


def _call(program, call):
    parameters = tuple(int(each, 16) for each in call.get("action_data", []))
    return {"action": program.actions[call["action_id"]]["name"], "parameters": parameters}


def _constant(key):
    if key["match_type"] == "range":
        return key["start"], key["end"]
    rest = key.get("mask", key.get("prefix_length"))
    return (key["key"],) if rest is None else (key["key"], rest)
