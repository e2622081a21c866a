"""Reads a model that may hold millions of rules, without making an object of each."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

from veriproxy import _native
from veriproxy.model.actions import format_actions
from veriproxy.model.change import Change, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of
from veriproxy.model.records import _TERM, _pack_terms, _unpack_terms, pack, split
from veriproxy.model.rule import Rule
from veriproxy.model.slots import unpack_actions
from veriproxy.verify.verifier import Verifier

_STEP = 8192  # matches that one step of a search looks at
_PAIR = struct.Struct("=II")
_RULE = struct.Struct("=IIIHxx")  # struct vp_rule
_DETAILS = struct.Struct("=QHHHH")  # struct vp_details


def rule_counts(verifier: Verifier) -> dict[str, int]:
    """By switch."""
    counts = _native.rule_counts(verifier._engine)
    return {name: counts[id_] for name, id_ in verifier._network.ids.items()}


def setup_records(verifier: Verifier) -> bytes:
    """The model's links, and each switch's knowledge and table misses where they are not the default."""
    records, network = _native.setup_records(verifier._engine), verifier._network
    if len(network.ids) == len(network.names):
        return records
    present = set(network.ids.values())  # the engine keeps the switches that a reload has removed
    return b"".join(record for record in split(records) if _PAIR.unpack_from(record)[0] in present)


def setup(verifier: Verifier) -> list[Change]:
    """The same as changes."""
    return list(verifier._network.unpack(setup_records(verifier)))


@dataclass(frozen=True, slots=True)
class Query:
    """Which rules of one switch are wanted."""

    filter: FlowMod  # those that this delete would take, whatever their match, and that have all its actions
    matches: tuple[Match, ...]  # that overlap one of these, and match on every field that it names
    drops: bool = False  # and that have no actions


class Search:
    """Finds the first `limit` rules after a key, by table, falling priority and match.

    Call `step` until it returns False. The model may change between steps.
    """

    def __init__(self, verifier: Verifier, query: Query, after: bytes, limit: int) -> None:
        self.total = 0  # the rules that fit
        self.before = 0  # those of them up to `after`
        self._verifier = verifier
        self._filter = pack(query.filter, verifier._known)
        self._drops = query.drops
        self._patterns = tuple((match.cube, _named_fields(match)) for match in query.matches)
        self._after, self._limit = after, limit
        self._hits: dict[bytes, bytes] = {}  # records by key
        self._next = 1

    def step(self) -> bool:
        hits, total, before, more = _native.search_rules(
            self._verifier._engine,
            *(self._filter, self._drops, self._patterns, self._after, self._next, _STEP, self._limit),
        )
        self._hits = dict(sorted((self._hits | dict(hits)).items())[: self._limit])
        self.total += total
        self.before += before
        self._next += _STEP
        return more

    @property
    def last_key(self) -> bytes:
        """Where the next page starts."""
        return next(reversed(self._hits), self._after)

    def rules(self) -> list[Rule]:
        changes = self._verifier._network.unpack(b"".join(self._hits.values()))
        return [change.rule for change in changes if isinstance(change, FlowMod)]


def _named_fields(match: Match) -> bytes:
    """A term for each field of a match: its first word, if it has several."""
    named = (field.bits for field in fields_of(match.value, match.mask) if field.bits & match.mask)
    return b"".join(_pack_terms(Match(0, bits))[: _TERM.size] for bits in named)


@dataclass(frozen=True, slots=True)
class RuleCopy:
    """Every rule of a model at one moment, as the engine holds them. It owes nothing to the engine."""

    switches: dict[int, str]  # by their ids
    leaves: bytes
    actions: bytes
    details: bytes

    @classmethod
    def of(cls, verifier: Verifier) -> "RuleCopy":
        return cls(
            {id_: name for name, id_ in verifier._network.ids.items()}, *_native.copy_rules(verifier._engine)
        )

    def lines(self) -> dict[str, list[str]]:
        """Each switch's rules as `str` spells them, by table and falling priority.

        Rules share their matches and their actions, so each of those is spelt only once.
        """
        slots = dict(_strings(self.actions))  # groups' buckets are among them
        actions = cache(lambda id_: format_actions(unpack_actions(slots[id_])))
        details = {id_: _DETAILS.unpack(packed) for id_, packed in _strings(self.details)}

        @lru_cache(maxsize=1 << 16)
        def start(table: int, priority: int, details_id: int, has_match: bool) -> str:
            cookie, flags, idle, hard, importance = details.get(details_id, (0, 0, 0, 0, 0))
            rule = Rule(Match(), (), priority, table, cookie, idle, hard, flags, importance)
            text = str(rule).removesuffix("actions=drop")
            return text[:-1] + "," if has_match and rule.selector else text

        found: dict[int, list[tuple[int, int, str]]] = defaultdict(list)
        at = 0
        while at < len(self.leaves):
            term_count, rule_count = _PAIR.unpack_from(self.leaves, at)
            rules_at = at + _PAIR.size + term_count * _TERM.size
            match = f"{_unpack_terms(self.leaves[at + _PAIR.size : rules_at])} ".lstrip()
            at = rules_at + rule_count * _RULE.size
            for place, actions_id, details_id, priority in _RULE.iter_unpack(self.leaves[rules_at:at]):
                switch, table = divmod(place, 256)
                text = (
                    f"{start(table, priority, details_id, bool(match))}{match}actions={actions(actions_id)}"
                )
                found[switch].append((table, -priority, text))
        return {name: [line[2] for line in sorted(found[id_])] for id_, name in self.switches.items()}


def _strings(copy: bytes) -> Iterator[tuple[int, bytes]]:
    end = 0
    while end < len(copy):
        id_, size = _PAIR.unpack_from(copy, end)
        end += _PAIR.size + size
        yield id_, copy[end - size : end]
