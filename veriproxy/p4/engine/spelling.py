"""Findings as P4 users know their switches: by entries, not by the engine's rules."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from veriproxy.model import actions
from veriproxy.model.change import Change, Command, FlowMod
from veriproxy.model.rule import Rule
from veriproxy.model.topology import ReservedPort
from veriproxy.p4.engine.loader import Loader
from veriproxy.p4.engine.names import Names, SpeltPackets
from veriproxy.p4.entries import Entry, Update
from veriproxy.verify.verdict import Finding, TracedHop

_CAUSES = (
    (r"no rule on (\S+) matches them", r"\1 chooses no port for them"),
    (r"a rule on (\S+) drops them", r"\1 drops them"),
    (r"a rule on (\S+) has an action that is not modelled", r"the program on \1 does what is not modelled"),
    (r"acts on header bits that the model can't know", r"acts on a value that the model can't know"),
    (r"has no port UNSET", r"has no such port"),
)


@dataclass(frozen=True, slots=True)
class _Rule(Rule):
    text: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class EntryChange(FlowMod):
    """A finding's `change`, where an update of a P4 switch is to blame."""

    update: Update | None = None
    text: str = ""

    def __str__(self) -> str:
        return self.text


def spelt_finding(
    names: Names, finding: Finding, loaders: Mapping[str, Loader], updates: Mapping[object, Update]
) -> Finding:
    """`updates` are those under judgement, by their items."""
    message = finding.message
    for pattern, replacement in _CAUSES:
        message = re.sub(pattern, replacement, message)
    return replace(
        finding,
        message=message,
        packets=SpeltPackets(finding.packets, names),
        example=names.match(finding.example),
        path=tuple(_hop(hop, loaders.get(hop.switch)) for hop in finding.path),
        change=_change(finding.change, loaders, updates),
    )


def _spelt(rule: Rule, text: str) -> Rule:
    return _Rule(rule.match, (), rule.priority, rule.table, text=text)


def _lines(rule: Rule, loader: Loader) -> Iterator[str]:
    item = loader.items.get(rule.cookie)
    if item is not None and not (isinstance(item, Entry) and loader.switch.tables[item.table].table.hidden):
        yield loader.switch.describe(item)
    yield from (f"({one.text} is not modelled)" for one in rule.actions if isinstance(one, actions.Unknown))


def _hop(hop: TracedHop, loader: Loader | None) -> TracedHop:
    rules = [_spelt(rule, line) for rule in hop.rules if loader for line in _lines(rule, loader)]
    if not rules and hop.rules:
        rules = [_spelt(Rule(table=0xFF), "(no table)")]
    return replace(
        hop, rules=tuple(rules), out_port=None if hop.out_port == ReservedPort.UNSET else hop.out_port
    )


def _change(
    change: Change | None, loaders: Mapping[str, Loader], updates: Mapping[object, Update]
) -> Change | None:
    if not isinstance(change, FlowMod):
        return change
    loader = loaders.get(change.switch)
    if not loader or (item := loader.items.get(change.rule.cookie)) is None:
        return None
    update = updates.get(item)
    verb = update.kind if update else "write" if change.command is Command.ADD else "delete"
    text = f"{verb} {loader.switch.describe(item if verb == 'delete' or not update else update.item)}"
    return EntryChange(change.switch, change.command, change.rule, update=update, text=text)
