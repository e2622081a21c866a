"""The Verifier: applies changes to the model, one transaction at a time, and says what they break."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import count, islice
from os import PathLike
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.model.change import Change, GroupMod, KnowledgeChange, PortChange, parse_change
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Group, Rule
from veriproxy.model.topology import Port, PortFlag, Topology
from veriproxy.model.valid import EVERYTHING, VALID
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.check import checks_of
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.ledger import Case, Ledger, Result
from veriproxy.verify.network import Network
from veriproxy.verify.options import blame
from veriproxy.verify.packet_ledger import PacketLedger
from veriproxy.verify.pairs import Pairs
from veriproxy.verify.path import Key
from veriproxy.verify.places import place_of
from veriproxy.verify.policy import DEFAULT_POLICIES, Policy
from veriproxy.verify.rule_ledger import RuleLedger
from veriproxy.verify.survey import Survey, View
from veriproxy.verify.trace import trace
from veriproxy.verify.verdict import Finding, Outcome, Verdict

_QUIET = Verdict()
_LOAD_BATCH = 4096


class Verifier:
    """A model of one network, and the policies that it must keep.

    Each switch starts empty, with the ports that links, hosts and policies name. A change is an object or
    a line of a trace, such as "s1 add ip,actions=output:2". A Verifier is not safe to share between threads.
    """

    # Methods that start with an underscore are for the rest of this package.

    def __init__(
        self,
        topology: Topology,
        policies: Sequence[Policy] = DEFAULT_POLICIES,
        *,
        plugins: Sequence[str | PathLike[str]] = (),
    ) -> None:
        self._network = Network(topology)
        self._engine = self._network.engine
        self._ids = count(1)
        catalogue = Catalogue([Path(plugin) for plugin in plugins])
        checks = [check for policy in policies for check in checks_of(self._network, policy, catalogue)]
        self._watch([(RuleLedger if one.filter.on_rules else PacketLedger)(one) for one in checks])
        self._named_ports = [
            (port, check.policy, key) for check in checks for port, key in check.named_ports()
        ]
        # A policy may not hold of an empty network. That is no change's fault, and is reported if it lasts.
        self._unreported: set[int] = set()
        first = self.load(PortChange(port, PortFlag.PRESENT) for port, *_ in self._named_ports)
        self._unreported = {finding.id for finding in first.violations}

    def apply(self, *changes: Change | str, force: bool = False, controller: str | None = None) -> Verdict:
        """Applies changes as one transaction, and undoes them if a policy blocks or holds it.

        With `force` nothing is blocked, for what has happened already, such as a link's failure. `controller`
        says who sent them, for invariants about rules.
        """
        read = self._read(changes)
        return self._transact(self._network.pack(read), read, force, True, controller)

    def what_if(self, *changes: Change | str, controller: str | None = None) -> Verdict:
        """The verdict on changes, with no settle time. They are not kept, so it lists nothing as resolved."""
        read = self._read(changes)
        return self._transact(self._network.pack(read), read, False, False, controller)

    @contextmanager
    def affected(self, *changes: Change | str) -> Iterator[list[ForwardingGraph]]:
        """The graphs of the classes that changes would affect, valid inside the `with`. Nothing is kept."""
        read = self._read(changes)
        with (
            self._tentatively(self._network.pack(read)),
            closing(Survey(self._network, View(), lambda: read, self._network)) as survey,
        ):
            yield list(survey.graphs(self._engine.region() & VALID, keep=True))

    @contextmanager
    def graphs(self, packets: PacketSet | Match | str = "") -> Iterator[list[ForwardingGraph]]:
        """The graphs of some packets in the network as it is, one for each class, valid inside the `with`."""
        headers = (packets if isinstance(packets, PacketSet) else PacketSet(packets))._set
        with self._tentatively(b""), closing(Survey(self._network, View())) as survey:
            yield list(survey.graphs(headers, keep=True))

    def load(self, changes: Iterable[Change | str]) -> Verdict:
        """Takes in many changes unjudged, and then checks the whole network. The verdict has what is new."""
        remaining = iter(changes)

        def batches() -> Iterator[bytes]:
            while batch := self._read(islice(remaining, _LOAD_BATCH)):
                self._note_doubts(batch)
                yield self._network.pack(batch)

        return self._load_records(batches())

    @property
    def pending(self) -> bool:
        """Whether `settle` has anything to judge."""
        return self._engine.pending or bool(self._unreported)

    def settle(self) -> Verdict:
        """Judges the changes so far by the alarms that wait for a pause, such as `blackhole`."""
        self._refuse_invariants()
        verdict = _QUIET
        if self._engine.pending:
            region, records = self._engine.take_unsettled()
            case = Case(region, Suspects(records, self._switch_name), self._ids, force=True)
            verdict = self._commit(_examine(case, [one for one in self._ledgers if one.check.settles]))
        return self._with_unreported(verdict)

    @property
    def violations(self) -> tuple[Finding, ...]:
        """The standing violations, as of the last `settle`."""
        self._refuse_invariants()
        return tuple(finding for ledger in self._ledgers for finding in ledger.findings())

    def added_since(self, baseline: "Verifier") -> tuple[Finding, ...]:
        """The standing violations that the baseline lacks, and what transient invariants say of the two."""
        self._refuse_invariants()
        found: list[Finding] = []
        for ledger in self._ledgers:
            same = (one for one in baseline._ledgers if one.check.is_like(ledger.check))
            found += ledger.findings(next(same, None))
            if isinstance(ledger, PacketLedger) and ledger.check.filter.transient:
                found += ledger.changed_from(baseline._network, self._ids)
        return tuple(found)

    @property
    def errors(self) -> dict[str, int]:
        """How often each invariant has raised an exception, for those that have."""
        counts: dict[str, int] = {}
        for ledger in (ledger for ledger in self._ledgers if ledger.errors):
            counts[ledger.check.name] = counts.get(ledger.check.name, 0) + ledger.errors
        return counts

    def trace(self, port: Port | str, packet: Match | str) -> tuple[Outcome, ...]:
        """What becomes of each copy of one packet from a port or host. Fields that it leaves out are zero."""
        if isinstance(port, str):
            ports = place_of(port, self._network.topology).ports
            if not ports:
                raise InputError(f'expected a host or SWITCH:PORT, not the switch "{port}"')
            (port,) = ports
        self._known(port.switch)
        return trace(self._network, port, Match.parse(packet) if isinstance(packet, str) else packet)

    @property
    def switches(self) -> tuple[str, ...]:
        return tuple(self._network.ids)

    @property
    def rule_count(self) -> int:
        return self._engine.rule_count

    def rules(self, switch: str) -> list[Rule]:
        """A switch's rules, by table and falling priority."""
        self._known(switch)
        return self._network.rules(switch)

    def groups(self, switch: str) -> list[Group]:
        changes = self._network.unpack(self._engine.groups(self._known(switch)))
        return [change.group for change in changes if isinstance(change, GroupMod)]

    def ports(self, switch: str) -> dict[int, PortFlag]:
        return {number: PortFlag(flags) for number, flags in sorted(self._engine.ports(self._known(switch)))}

    def _watch(self, ledgers: Sequence[Ledger]) -> None:
        """These are the policies from now on. A ledger's place in the list is the number of its watch."""
        self._engine.clear_watches()
        self._ledgers = list(ledgers)
        for ledger in ledgers:
            ledger.watch()

    def _check_ports(self, require: Callable[[Port], None]) -> None:
        """Calls `require` on each port that a policy names. Its InputError gets the option's place."""
        for port, policy, key in self._named_ports:
            with blame(policy, key):
                require(port)

    def _closed_entries(self) -> list[tuple[str, str]]:
        """A policy's name with each switch where its packets should enter, but no edge port is live."""
        named = [(one.check.name, switch) for one in self._ledgers for switch in one.check.entry_switches()]
        if not named:
            return []
        with self.graphs(Match(0, ALL_BITS)) as graphs:
            open_ = {entry.switch for graph in graphs for entry in graph.entries}
        return [pair for pair in dict.fromkeys(named) if pair[1] not in open_]

    def _transient_names(self) -> list[str]:
        return [ledger.check.name for ledger in self._ledgers if ledger.check.filter.transient]

    def _switch_id(self, name: str) -> int:
        return self._network.switch_id(name)

    def _switch_name(self, switch_id: int) -> str:
        return self._network.names[switch_id]

    def _load_records(self, batches: Iterable[bytes]) -> Verdict:
        self._refuse_invariants()
        try:
            for batch in batches:
                self._engine.begin(batch)
                self._engine.end(True)
        finally:
            with suppress(MemoryError):  # the next settling then does some of this again
                self._engine.take_unsettled()
            verdict = self._commit(_examine(Case(EVERYTHING, Suspects(), self._ids, True), self._ledgers))
        return self._with_unreported(verdict)

    def _affected_class_count(self, records: bytes) -> int:
        with self._tentatively(records):
            return sum(1 for _ in Survey(self._network, View()).graphs(self._engine.region() & VALID))

    def _apply_records(self, records: bytes) -> list[Verdict]:
        """Applies each record as a transaction of its own, and times it. Quiet verdicts are left out."""
        verdicts: list[Verdict] = []
        end = 0
        while True:
            start, end = self._engine.run(records, end)
            if start == end:
                return verdicts
            verdict = self._transact(records[start:end], (), False, True, None)
            self._engine.lap()
            if verdict.violations or verdict.resolved:
                verdicts.append(verdict)

    def _latencies(self) -> list[tuple[int, int]]:
        return self._engine.latencies()

    def _pairs(self, name: str, certain: bool = True) -> dict[Key, PacketSet]:
        pairs = Pairs()
        for ledger in self._ledgers:
            if ledger.check.name == name and isinstance(ledger, PacketLedger):
                pairs.merge(ledger.pairs[certain])
        return {key: PacketSet._of_valid(headers) for key, headers in pairs.items()}

    def _refuse_invariants(self) -> None:
        if self._network.calling:
            raise RuntimeError("an invariant can't have the Verifier that called it change or judge anything")

    def _known(self, switch: str) -> int:
        if switch not in self._network.ids:
            raise InputError(f'no switch is named "{switch}"{suggest(switch, self._network.ids)}')
        return self._network.ids[switch]

    def _read(self, changes: Iterable[Change | str]) -> list[Change]:
        return [self._parse(change) if isinstance(change, str) else change for change in changes]

    def _parse(self, line: str) -> Change:
        switch = (*line.split(maxsplit=1), "")[0]
        change = parse_change(line, self._network.topology.port_names.get(switch))
        if self._network.topology.switches:
            self._known(change.switch)
        return change

    def _note_doubts(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if isinstance(change, KnowledgeChange):
                self._network.doubts = self._network.doubts | {change.switch: change.cause}

    @contextmanager
    def _tentatively(self, records: bytes) -> Iterator[None]:
        self._refuse_invariants()
        self._engine.begin(records)
        try:
            yield
        finally:
            self._engine.end(False)

    def _transact(
        self, records: bytes, changes: Sequence[Change], force: bool, keep: bool, controller: str | None
    ) -> Verdict:
        self._refuse_invariants()
        engine, doubts, committed = self._engine, self._network.doubts, False
        engine.begin(records)
        try:
            self._note_doubts(changes)
            woken = [self._ledgers[watch] for watch in engine.wake()]
            due = [ledger for ledger in woken if not (keep and ledger.check.settles)]
            verdict = _QUIET
            if due:
                suspects = Suspects(records, self._switch_name, changes)
                results = _examine(Case(engine.region(), suspects, self._ids, force, True, controller), due)
                if results:
                    verdict = self._decide(results, keep)
            committed = keep and not verdict.blocked
            if committed and len(due) < len(woken):
                engine.unsettle(records)
            return verdict
        finally:
            engine.end(committed)
            if not committed:
                self._network.doubts = doubts

    def _decide(self, results: list[Result], keep: bool) -> Verdict:
        reasons = tuple(finding for result in results for finding in result.reasons)
        if reasons and not self._network.observing:
            return Verdict(True, reasons)
        if keep:
            return self._commit(results)
        return Verdict(False, tuple(finding for result in results for finding in result.findings))

    def _commit(self, results: list[Result]) -> Verdict:
        ended = [finding for result in results for finding in result.commit()]
        resolved = tuple(finding for finding in ended if finding.id not in self._unreported)
        self._unreported.difference_update(finding.id for finding in ended)
        return Verdict(False, tuple(finding for result in results for finding in result.findings), resolved)

    def _with_unreported(self, verdict: Verdict) -> Verdict:
        if not self._unreported:
            return verdict
        lasting = tuple(finding for finding in self.violations if finding.id in self._unreported)
        self._unreported.clear()
        return Verdict(False, lasting + verdict.violations, verdict.resolved)


def _examine(case: Case, ledgers: Iterable[Ledger]) -> list[Result]:
    return [result for ledger in ledgers if (result := ledger.examine(case))]
