"""The entries of one table, indexed so that a lookup costs one probe for each distinct mask."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, repeat
from operator import itemgetter, lshift, or_

from veriproxy.p4.entries import Entry, EntryError
from veriproxy.p4.program import MatchKind, Table
from veriproxy.p4.values import prefix_length

# A mask over the keys laid end to end, and a value. A range is open there, and is tested afterwards.
Place = tuple[int, int]


class Entries:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.default = table.default
        self.count = 0
        self._prioritised = table.prioritised
        self._keys = [(key.width, key.kind is MatchKind.RANGE) for key in table.keys]
        self._ranges = [at for at, key in enumerate(table.keys) if key.kind is MatchKind.RANGE]
        self._widths = {name: [one.width for one in action.params] for name, action in table.actions.items()}
        # Without priorities, a place holds one entry, and the longest mask comes first.
        self._masks: dict[int, dict[int, tuple[Entry, ...]]] = {}
        for entry in table.entries:
            if not self.get(entry):
                self.put(entry)

    def __iter__(self) -> Iterator[Entry]:
        for values in self._masks.values():
            yield from chain.from_iterable(values.values())

    def get(self, entry: Entry) -> Entry | None:
        """The entry that has this one's match and priority."""
        if entry.match is None:
            return self.default
        mask, value = self._place(entry)
        found = self._masks.get(mask, {}).get(value, ())
        return next(
            (one for one in found if one.match == entry.match and one.priority == entry.priority), None
        )

    def put(self, entry: Entry) -> None:
        """Adds an entry, or sets the default. Raises EntryError if its place is taken."""
        if entry.match is None:
            self.default = entry
            return
        mask, value = self._place(entry)
        values = self._masks.get(mask)
        if values is None:
            values = self._masks[mask] = {}
            self._masks = dict(sorted(self._masks.items(), key=lambda pair: -pair[0].bit_count()))
        if value not in values:
            values[value] = (entry,)
        elif self.get(entry):
            raise EntryError(f"{entry.table} already has an entry with this match", "ALREADY_EXISTS")
        else:
            values[value] += (entry,)
        self.count += 1

    def places(self, columns: Sequence[Sequence[tuple[int, int]]]) -> Iterator[Place]:
        """Of many entries. `columns` has their pairs for each key."""
        values: Iterable[int] = repeat(0)
        masks: Iterable[int] = repeat(0)
        for (width, is_range), column in zip(self._keys, columns, strict=True):
            values, masks = (map(lshift, one, repeat(width)) for one in (values, masks))
            if not is_range:
                values, masks = (
                    map(or_, values, map(itemgetter(0), column)),
                    map(or_, masks, map(itemgetter(1), column)),
                )
        return zip(masks, values, strict=False)

    def put_all(self, entries: Iterable[Entry], places: Iterable[Place]) -> None:
        for entry, (mask, value) in zip(entries, places, strict=False):
            alike = self._masks.get(mask)
            if alike is None or value in alike:
                self.put(entry)
            else:
                alike[value] = (entry,)
                self.count += 1

    def remove(self, entry: Entry) -> None:
        """Takes out an entry that `get` gave."""
        mask, value = self._place(entry)
        values = self._masks[mask]
        values[value] = tuple(one for one in values[value] if one is not entry)
        if not values[value]:
            del values[value]
        if not values:
            del self._masks[mask]
        self.count -= 1

    def look_up(self, key: int, values: Sequence[int]) -> tuple[Entry, ...]:
        """The best entries for some values, which `key` has end to end. Several may share a priority."""
        if not self._prioritised:
            for mask, entries in self._masks.items():
                if found := entries.get(key & mask):
                    return found
            return ()
        hits = [
            one
            for mask, entries in self._masks.items()
            for one in entries.get(key & mask, ())
            if one.match and all(one.match[at][0] <= values[at] <= one.match[at][1] for at in self._ranges)
        ]
        best = max((one.priority for one in hits), default=0)
        return tuple(one for one in hits if one.priority == best)

    def meeting(self, key: int, known: int) -> Iterator[Entry]:
        """The entries that a key may match of which only the bits `known` are. Ranges are taken to hold."""
        for mask, entries in self._masks.items():
            shared = mask & known
            if shared == mask:
                yield from entries.get(key & mask, ())
            else:
                for value in [value for value in entries if not (value ^ key) & shared]:
                    yield from entries[value]

    def _place(self, entry: Entry) -> Place:
        whole_mask = whole_value = 0
        for (width, is_range), (value, mask) in zip(self._keys, entry.match or (), strict=False):
            whole_mask = whole_mask << width | (0 if is_range else mask)
            whole_value = whole_value << width | (0 if is_range else value)
        return whole_mask, whole_value

    def check_match(self, entry: Entry) -> None:
        """Raises EntryError unless the match and the priority suit the table."""
        table = self.table
        if entry.match is None:
            if table.constant_default:
                raise EntryError(f"the default action of {table.name} is constant", "PERMISSION_DENIED")
            return
        if table.constant:
            raise EntryError(f"the entries of {table.name} are constant", "PERMISSION_DENIED")
        if not table.keys:
            raise EntryError(f"{table.name} has no key, so it takes only a default action")
        if len(entry.match) != len(table.keys):
            raise EntryError(f"{table.name} has {len(table.keys)} keys, not {len(entry.match)}")
        if (entry.priority > 0) != self._prioritised or entry.priority < 0:
            needs = "needs a priority above 0" if self._prioritised else "takes no priority"
            raise EntryError(f"an entry of {table.name} {needs}")
        for key, (value, mask) in zip(table.keys, entry.match, strict=True):
            ones = (1 << key.width) - 1
            if not (0 <= value <= ones and 0 <= mask <= ones):
                raise EntryError(f"the value of {key.name} doesn't fit in its {key.width} bits")
            if key.kind is MatchKind.RANGE:
                if value > mask:
                    raise EntryError(f"the range of {key.name} ends before it starts")
            elif value & ~mask:
                raise EntryError(f"the value of {key.name} has bits outside its mask or prefix")
            elif mask != ones and not _allows(key.kind, mask, key.width):
                raise EntryError(f"{key.name} is matched as {key.kind}, and can't have this mask")

    def check_action(self, entry: Entry) -> None:
        if not entry.action and self.table.indirect:
            return
        for action, params in ((entry.action, entry.params), *entry.others):
            widths = self._widths.get(action)
            if widths is None:
                raise EntryError(f'{entry.table} has no action "{action}"')
            if len(widths) != len(params):
                raise EntryError(f"{action} has {len(widths)} parameters, not {len(params)}")
            for value, width in zip(params, widths, strict=True):
                if value >> width:
                    raise EntryError(f"a parameter of {action} doesn't fit in its {width} bits")


def _allows(kind: MatchKind, mask: int, width: int) -> bool:
    if kind is MatchKind.LPM:
        return prefix_length(mask, width) is not None
    return kind is MatchKind.TERNARY or (kind is MatchKind.OPTIONAL and not mask)
