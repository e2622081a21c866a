"""The ledger of an invariant about rules: a violation is a message, and the rules of one switch."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.model.topology import ReservedPort
from veriproxy.model.valid import NOTHING
from veriproxy.verify.check import Check
from veriproxy.verify.ledger import Case, Ledger, Result, renamed
from veriproxy.verify.plugin import RuleViolation
from veriproxy.verify.policy import Response
from veriproxy.verify.rule_change import RuleChange
from veriproxy.verify.steps import GONE
from veriproxy.verify.verdict import Finding, TracedHop

_Slot = tuple[str, int, int, Match]  # a rule's place: switch, table, priority and match
_Identity = tuple[str, str]  # a violation's switch and message


def _slot(switch: str, rule: Rule) -> _Slot:
    return switch, rule.table, rule.priority, rule.match


class RuleLedger(Ledger):
    def __init__(self, check: Check) -> None:
        super().__init__(check)
        self._standing: dict[_Identity, Finding] = {}
        self._naming: dict[_Slot, set[_Identity]] = {}
        self._senders: dict[_Slot, str] = {}  # the controllers of the rules in standing violations
        self._calling = False

    def rename(self, new_name: Callable[[str], str]) -> None:
        def new_slot(slot: _Slot) -> _Slot:
            return new_name(slot[0]), *slot[1:]

        self._standing = {
            (new_name(switch), message): renamed(finding, new_name)
            for (switch, message), finding in self._standing.items()
        }
        self._naming = {
            new_slot(slot): {(new_name(switch), message) for switch, message in identities}
            for slot, identities in self._naming.items()
        }
        self._senders = {new_slot(slot): sender for slot, sender in self._senders.items()}

    def _reported(self) -> Iterator[Finding]:
        return iter(self._standing.values())

    def _examine(self, case: Case) -> Result | None:
        edits = self._edits() if case.open else self._all_rules()
        doubted = (
            set(self._standing)
            if not case.open
            else {one for slot in edits for one in self._naming.get(slot, ())}
        )
        # A violation that has lost a rule stands only if its other rules yield it again.
        others = {_slot(one[0], rule): rule for one in doubted for rule in self._standing[one].path[0].rules}
        missed: dict[_Slot, Rule] = {}
        if case.open and self.stale and (unknown := self.stale & case.region):
            # Edits went by while the check was failing, so the rules there are all looked at again.
            now = {slot: rule for slot, (_, rule) in self._all_rules().items() if rule}
            doubted |= {
                one
                for slot in self._naming
                if PacketSet(slot[3])._set & unknown
                for one in self._naming[slot]
            }
            named = {slot for one in doubted for slot in _slots(self._standing[one])}
            others = {}
            missed = {
                slot: rule
                for slot, rule in now.items()
                if slot in named or PacketSet(rule.match)._set & unknown
            }
        senders = dict.fromkeys(edits, case.controller) if case.open else dict(self._senders)
        calls = [(slot[0], old, new, senders.get(slot)) for slot, (old, new) in edits.items() if old or new]
        own_calls = len(calls)
        calls += [
            (slot[0], None, rule, self._senders.get(slot))
            for slot, rule in (others | missed).items()
            if case.open and slot not in edits
        ]
        found: dict[_Identity, Finding] = {}
        self._calling = True
        try:
            for index, (switch, old, new, controller) in enumerate(calls):
                judged = replace(case, force=True) if missed and index >= own_calls else case
                for violation in self._call(switch, old, new, controller):
                    if (switch, violation.message) not in found:
                        found[switch, violation.message] = self._report(judged, switch, violation)
        finally:
            self._calling = False
        if not found and not doubted:
            return None
        gone = {slot for slot, (_, new) in edits.items() if new is None}
        news = [finding for identity, finding in found.items() if identity not in self._standing]
        return Result(
            self._keeping(case, NOTHING, partial(self._record, found, doubted, gone, senders)), news
        )

    def _edits(self) -> dict[_Slot, tuple[Rule | None, Rule | None]]:
        """The rule in each slot that the open transaction touches, before it and after."""
        edits: dict[_Slot, tuple[Rule | None, Rule | None]] = {}
        for edit in self.check.network.unpack(self.check.network.engine.edits()):
            if isinstance(edit, FlowMod):
                slot, added = _slot(edit.switch, edit.rule), edit.command == Command.ADD
                old = edits[slot][0] if slot in edits else None if added else edit.rule
                edits[slot] = (old, edit.rule if added else None)
        return edits

    def _all_rules(self) -> dict[_Slot, tuple[Rule | None, Rule | None]]:
        network = self.check.network
        return {_slot(switch, rule): (None, rule) for switch in network.ids for rule in network.rules(switch)}

    def _call(
        self, switch: str, old: Rule | None, new: Rule | None, controller: str | None
    ) -> list[RuleViolation]:
        rule = new or old
        if rule is None or not PacketSet(rule.match)._set & self.check.scope:
            return []
        change = RuleChange(switch, rule, new is None, new and old, controller, self._overlapping)
        violations = self.check.call(RuleViolation, change, change.overlapping(rule))
        return [one for one in violations if self._packets(one)]

    def _overlapping(self, switch: str, rule: Rule) -> list[Rule]:
        if not self._calling:
            raise RuntimeError(GONE)
        own = _slot(switch, rule)
        return [one for one in self.check.network.overlapping(switch, rule) if _slot(switch, one) != own]

    def _packets(self, violation: RuleViolation) -> PacketSet:
        packets = PacketSet(violation.rules[0].match) if violation.packets is None else violation.packets
        return PacketSet._of_valid(packets._set & self.check.scope)

    def _report(self, case: Case, switch: str, violation: RuleViolation) -> Finding:
        path = (TracedHop(switch, ReservedPort.ANY, None, tuple(violation.rules)),)
        packets = self._packets(violation)
        example = self.check.example(packets._set)
        if standing := self._standing.get((switch, violation.message)):
            return replace(standing, packets=packets, example=example, path=path)
        stops = self.check.policy.action != Response.ALARM
        finding = self._finding(
            case, violation.message, True, stops, case.suspects.naming(switch, violation.rules)
        )
        return replace(finding, packets=packets, example=example, path=path)

    def _record(
        self,
        found: dict[_Identity, Finding],
        doubted: set[_Identity],
        gone: set[_Slot],
        senders: Mapping[_Slot, str | None],
    ) -> list[Finding]:
        # One about a rule's removal is of the change alone, so it doesn't stand.
        stands = {one: finding for one, finding in found.items() if gone.isdisjoint(_slots(finding))}
        resolved = []
        for identity in sorted(doubted | (stands.keys() & self._standing.keys())):
            finding = self._standing.pop(identity)
            for slot in _slots(finding):
                self._naming[slot].remove(identity)
                if not self._naming[slot]:
                    del self._naming[slot]
            if identity not in stands:
                resolved.append(finding)
        for identity, finding in stands.items():
            self._standing[identity] = finding
            for slot in _slots(finding):
                self._naming.setdefault(slot, set()).add(identity)
        for slot, sender in senders.items():
            if sender and slot in self._naming:
                self._senders[slot] = sender
            else:
                self._senders.pop(slot, None)
        return resolved

    def _findings(self, baseline: Ledger | None) -> Iterator[Finding]:
        known = baseline._standing if isinstance(baseline, RuleLedger) else {}
        return (finding for identity, finding in self._standing.items() if identity not in known)


def _slots(finding: Finding) -> set[_Slot]:
    return {_slot(finding.path[0].switch, rule) for rule in finding.path[0].rules}
