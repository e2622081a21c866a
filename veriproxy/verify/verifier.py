"""The Verifier: applies changes to the model, one transaction at a time, and says what they break."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import count, islice
from pathlib import Path

from veriproxy._native import Set, Walk
from veriproxy.errors import InputError, suggest
from veriproxy.model.change import Change, FlowMod, GroupMod, KnowledgeChange
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Group, Rule
from veriproxy.model.topology import Port, PortFlag, Topology
from veriproxy.model.valid import EVERYTHING, VALID
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.check import Check
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.judge import Judgement
from veriproxy.verify.ledger import Ledger
from veriproxy.verify.network import Network
from veriproxy.verify.path import Key
from veriproxy.verify.policy import DEFAULT_POLICIES, Policy
from veriproxy.verify.trace import trace
from veriproxy.verify.verdict import Finding, Outcome, Verdict

_QUIET = Verdict()
_LOAD_BATCH = 4096


class Verifier:
    """A model of one network, and the policies that it must keep.

    Each switch starts empty, with the ports that its links and hosts name. It is not safe to share between
    threads. Methods that start with an underscore are for the rest of this package.
    """

    def __init__(
        self,
        topology: Topology,
        policies: Sequence[Policy] = DEFAULT_POLICIES,
        *,
        plugins: Sequence[Path] = (),
    ) -> None:
        self._network = Network(topology)
        self._engine = self._network.engine
        self._ids = count(1)
        self._ledgers: list[Ledger] = []
        catalogue = Catalogue(plugins)
        for policy in policies:
            check = Check(self._network, policy, catalogue)
            if check.scope:
                watch = self._engine.add_watch(check.scope.bound(), check.suspicion, check.settles)
                self._ledgers.append(Ledger(check, watch))
        self._check_all()  # a policy may not hold of an empty network, and that is no change's fault

    def apply(self, *changes: Change, force: bool = False) -> Verdict:
        """Applies changes as one transaction, and undoes them if a policy blocks it.

        With `force` nothing is blocked, for what has happened already, such as a link's failure.
        """
        return self._transact(self._network.pack(changes), changes, force=force)

    def what_if(self, *changes: Change) -> Verdict:
        """The verdict on changes, with no settle time. They are not kept, so it lists nothing as resolved."""
        return self._transact(self._network.pack(changes), changes, keep=False)

    def load(self, changes: Iterable[Change]) -> Verdict:
        """Takes in many changes unjudged, and then checks the whole network. The verdict has what is new."""
        remaining = iter(changes)

        def batches() -> Iterator[bytes]:
            while batch := list(islice(remaining, _LOAD_BATCH)):
                self._note_doubts(batch)
                yield self._network.pack(batch)

        return self._load_records(batches())

    @property
    def pending(self) -> bool:
        """Whether `settle` has anything to judge."""
        return self._engine.pending

    def settle(self) -> Verdict:
        """Judges the changes so far by the alarms that wait for a pause, such as `blackhole`."""
        if not self.pending:
            return _QUIET
        region, records = self._engine.take_unsettled()
        settling = [ledger for ledger in self._ledgers if ledger.check.settles]
        return self._judge(region, settling, lambda: list(self._network.unpack(records)), force=True).record()

    @property
    def violations(self) -> tuple[Finding, ...]:
        """The standing violations, as of the last `settle`."""
        return tuple(finding for ledger in self._ledgers for finding in ledger.findings())

    def added_since(self, baseline: "Verifier") -> tuple[Finding, ...]:
        """The standing violations, less the pairs that the baseline's policy of the same name has too."""
        earlier = {ledger.check.name: ledger for ledger in baseline._ledgers}
        return tuple(
            one for ledger in self._ledgers for one in ledger.findings(earlier.get(ledger.check.name))
        )

    def trace(self, port: Port, packet: Match) -> tuple[Outcome, ...]:
        """What becomes of each copy of one packet. The fields that it leaves out are zero."""
        self._known(port.switch)
        return trace(self._network, port, packet)

    @property
    def switches(self) -> tuple[str, ...]:
        return tuple(self._network.names)

    @property
    def rule_count(self) -> int:
        return self._engine.rule_count

    def rules(self, switch: str) -> list[Rule]:
        """A switch's rules, by table and falling priority."""
        changes = self._network.unpack(self._engine.rules(self._known(switch)))
        rules = [change.rule for change in changes if isinstance(change, FlowMod)]
        return sorted(rules, key=lambda rule: (rule.table, -rule.priority, rule.match.mask, rule.match.value))

    def groups(self, switch: str) -> list[Group]:
        changes = self._network.unpack(self._engine.groups(self._known(switch)))
        return [change.group for change in changes if isinstance(change, GroupMod)]

    def ports(self, switch: str) -> dict[int, PortFlag]:
        return {number: PortFlag(flags) for number, flags in sorted(self._engine.ports(self._known(switch)))}

    def _switch_id(self, name: str) -> int:
        return self._network.switch_id(name)

    def _switch_name(self, switch_id: int) -> str:
        return self._network.names[switch_id]

    def _load_records(self, batches: Iterable[bytes]) -> Verdict:
        try:
            for batch in batches:
                self._engine.begin(batch)
                self._engine.end(True)
        finally:
            verdict = self._check_all()
        return verdict

    def _affected_class_count(self, records: bytes) -> int:
        self._engine.begin(records)
        try:
            total = 0
            for piece in self._engine.pieces(self._engine.region() & VALID, 0):
                with closing(Walk(self._engine, piece)) as walk:
                    total += len(walk.classify(0))
            return total
        finally:
            self._engine.end(False)

    def _apply_records(self, records: bytes) -> list[Verdict]:
        """Applies each record as a transaction of its own, and times it. Quiet verdicts are left out."""
        verdicts: list[Verdict] = []
        end = 0
        while True:
            start, end = self._engine.run(records, end)
            if start == end:
                return verdicts
            verdict = self._transact(records[start:end])
            self._engine.lap()
            if verdict.violations or verdict.resolved:
                verdicts.append(verdict)

    def _latencies(self) -> list[tuple[int, int]]:
        return self._engine.latencies()

    def _pairs(self, name: str, certain: bool = True) -> dict[Key, PacketSet]:
        (ledger,) = (ledger for ledger in self._ledgers if ledger.check.name == name)
        return {key: PacketSet._of_valid(headers) for key, headers in ledger.pairs[certain].items()}

    def _known(self, switch: str) -> int:
        if switch not in self._network.ids:
            raise InputError(f'no switch is named "{switch}"{suggest(switch, self._network.names)}')
        return self._network.ids[switch]

    def _note_doubts(self, changes: Iterable[Change]) -> None:
        causes = {change.switch: change.cause for change in changes if isinstance(change, KnowledgeChange)}
        if causes:
            self._network.doubts = self._network.doubts | causes

    def _check_all(self) -> Verdict:
        self._engine.take_unsettled()
        return self._judge(EVERYTHING, self._ledgers, tuple, force=True).record()

    def _judge(
        self, region: Set, ledgers: Iterable[Ledger], changes: Callable[[], Sequence[Change]], force: bool
    ) -> Judgement:
        judgement = Judgement(self._network, region, Suspects(changes), self._ids, force)
        for ledger in ledgers:
            judgement.examine(ledger, behind=ledger.check.settles and self.pending)
        return judgement

    def _transact(
        self, records: bytes, changes: Sequence[Change] = (), *, force: bool = False, keep: bool = True
    ) -> Verdict:
        engine, doubts, committed = self._engine, self._network.doubts, False
        engine.begin(records)
        try:
            self._note_doubts(changes)
            woken = [self._ledgers[watch] for watch in engine.wake()]
            due = [ledger for ledger in woken if not (keep and ledger.check.settles)]
            verdict = _QUIET
            if due:
                judgement = self._judge(
                    engine.region(), due, lambda: changes or list(self._network.unpack(records)), force
                )
                verdict = judgement.verdict()
                if keep and not verdict.blocked:
                    verdict = judgement.record()
            committed = keep and not verdict.blocked
            if committed and len(due) < len(woken):
                engine.unsettle(records)
            return verdict
        finally:
            engine.end(committed)
            if not committed:
                self._network.doubts = doubts
