"""A P4 network: its topology, its switches, and the questions that can be asked of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from veriproxy.formats.config import Config
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port, Topology
from veriproxy.p4.engine.model import Model
from veriproxy.p4.engine.names import Names
from veriproxy.p4.engine.plan import Planner
from veriproxy.p4.engine.ways import Way, ways
from veriproxy.p4.entries import Item, Update
from veriproxy.p4.predict import Prediction, Predictor
from veriproxy.p4.program import Program
from veriproxy.p4.switch import Switch
from veriproxy.verify.verdict import Finding, Verdict

_FORBIDDING = ("loop", "isolation", "waypoint", "k_monitor", "path_length", "acl")


class Network:
    """The engine is loaded when a question first needs it. Not safe to share between threads."""

    def __init__(self, topology: Topology, switches: Iterable[Switch], config: Config | None = None) -> None:
        self.topology = topology
        self.config = config or Config(topology=topology)
        self.switches = {switch.name: switch for switch in switches}
        self._predictor = Predictor(topology, self.switches)
        # A switch that is not known keeps its last program here, so that matches can still name its fields.
        self._programs = {name: one.program for name, one in self.switches.items() if one.program}
        self._causes: dict[str, str] = {}
        self._planned: tuple[Planner, Names] | None = None
        self._loaded: Model | None = None
        self._ids: dict[int, int] = {}  # of findings that have outlived an engine: the ids that they had

    def predict(self, at: Port, frame: bytes) -> tuple[Prediction, ...]:
        """What becomes of each copy of a frame that arrives at a port."""
        return self._predictor.predict(at, frame)

    @property
    def violations(self) -> tuple[Finding, ...]:
        """The standing violations, as of the last `settle`."""
        return self._numbered(self._model.findings(self._model.verifier.violations))

    def expired_violations(self) -> tuple[Finding, ...]:
        """Of policies that hold while a TTL is alive: where the program sends on what has run out.

        Losing such a packet is no violation, so policies that ask for delivery are left out.
        """
        if not self._plan()[0].assumed_alive:
            return ()
        broken = {one.invariant for one in self.violations if one.certain}
        policies = tuple(
            replace(one, options={**one.options, "deliver": False}) if one.check == "acl" else one
            for one in self.config.policies
            if one.check in _FORBIDDING and (one.name or one.check_name) not in broken
        )
        if not policies:
            return ()
        planner = self._planner(expiry=True)
        model = Model(self.topology, replace(self.config, policies=policies), planner, Names(planner))
        model.load(self.switches.values(), self._causes)
        doubted = {one.invariant for one in self.violations}
        found = model.findings(model.verifier.violations)
        return tuple(
            replace(one, message=f"{one.message} (only if their TTL runs out)")
            for one in found
            if one.certain or one.invariant not in doubted
        )

    @property
    def errors(self) -> dict[str, int]:
        """How often each invariant has raised an exception, for those that have."""
        return self._model.verifier.errors

    def notes(self) -> Iterator[str]:
        """Why a pass may say less than it seems to."""
        verifier = self._model.verifier
        if empty := [name for name, switch in self.switches.items() if not any(switch.items())]:
            listed = ", ".join(empty[:5]) + (", ..." if len(empty) > 5 else "")
            yield f"No entries are given for {listed}, so the program's default actions are checked there."
        for name, switch in verifier._closed_entries():
            yield f"{name} checks nothing from {switch}, which has no edge port."
        for name in verifier._transient_names():
            yield f"{name} is about changes, so it finds nothing here."

    def apply(self, switch: str, updates: Sequence[Update], force: bool = False) -> Verdict:
        """One transaction. If it is blocked, or raises EntryError, nothing has changed."""
        return self._transact(self.switches[switch], updates, force, True)

    def what_if(self, switch: str, updates: Sequence[Update]) -> Verdict:
        """The verdict on updates, with no settle time. They are not kept."""
        return self._transact(self.switches[switch], updates, False, False)

    @property
    def pending(self) -> bool:
        return self._model.verifier.pending

    def settle(self) -> Verdict:
        """Judges the updates so far by the alarms that wait for a pause."""
        return self._verdict(self._model.spelt(self._model.verifier.settle()))

    def replace(
        self, switch: str, program: Program | None, items: Iterable[Item] = (), cause: str = ""
    ) -> Verdict:
        """Gives a switch another program and other entries, or none, for a `cause`. Never blocks.

        If an item doesn't fit, or a policy names a field that no program has any more, it raises InputError
        and nothing has changed.
        """
        model, old = self._model, self.switches[switch]
        program = next((one for one in self._programs.values() if program and one.is_like(program)), program)
        new = Switch(switch, program, items, device_id=old.device_id, cpu_port=old.cpu_port)
        before = dict(self._programs), dict(self._causes), self._planned
        self.switches[switch], self._causes[switch] = new, cause
        self._programs |= {switch: program} if program else {}
        try:
            if set(self._programs.values()) == set(before[0].values()):
                return self._verdict(model.load([new], self._causes))
            return self._rebuild(model)
        except BaseException:
            self.switches[switch], self._loaded = old, model
            self._programs, self._causes, self._planned = before
            model.load([old], self._causes)
            raise

    def packets(self, match: str) -> PacketSet:
        """As in "udp,hdr.myTunnel.dst_id=2". The set holds until a switch gets a program that none had."""
        return self._plan()[1].packets(match)

    def field_values(self, switch: str, packet: Match) -> dict[str, int]:
        """The fields of a packet from the engine, by the names that a switch's program has for them."""
        return self._plan()[1].values(self._programs[switch], packet)

    def spelt(self, packet: Match) -> Match:
        """The same match, which prints the programs' own fields by name."""
        return self._plan()[1].match(packet)

    def ways(self, at: Port, packets: PacketSet) -> Iterator[Way]:
        """Splits the packets that arrive at a port into sets that each hit the same entries on every hop."""
        return ways(self.topology, self.switches, self._plan()[0], at, packets)

    def _planner(self, expiry: bool = False) -> Planner:
        programs = list(dict.fromkeys(self._programs.values()))
        return Planner(programs, {link.target.number for link in self.topology.links}, expiry)

    def _plan(self) -> tuple[Planner, Names]:
        if self._planned is None:
            planner = self._planner()
            self._planned = planner, Names(planner)
        return self._planned

    @property
    def _model(self) -> Model:
        if self._loaded is None:
            model = Model(self.topology, self.config, *self._plan())
            model.load(self.switches.values(), self._causes)
            self._loaded = model
        return self._loaded

    def _transact(self, switch: Switch, updates: Sequence[Update], force: bool, keep: bool) -> Verdict:
        model, edits, kept = self._model, switch.edit(updates), False
        try:
            verdict = model.judge(switch, updates, edits, force, keep)
            kept = keep and not verdict.blocked
            return self._verdict(verdict)
        finally:
            if not kept:
                switch.undo(edits)

    def _rebuild(self, old: Model) -> Verdict:
        """Another program may move every field, so findings are told apart by their words."""
        standing = {
            (one.invariant, one.message): one for one in self._numbered(old.findings(old.verifier.violations))
        }
        self._planned = None
        model = Model(self.topology, self.config, *self._plan())
        model.verifier._ids = old.verifier._ids
        model.load(self.switches.values(), self._causes)
        self._loaded, self._ids, added = model, {}, []
        for finding in model.findings(model.verifier.violations):
            earlier = standing.pop((finding.invariant, finding.message), None)
            self._ids[finding.id] = earlier.id if earlier else next(old.verifier._ids)
            added += [] if earlier else [finding]
        return Verdict(False, self._numbered(added), tuple(standing.values()))

    def _numbered(self, findings: Iterable[Finding]) -> tuple[Finding, ...]:
        return tuple(replace(one, id=self._ids.get(one.id, one.id)) for one in findings)

    def _verdict(self, verdict: Verdict) -> Verdict:
        return Verdict(verdict.blocked, self._numbered(verdict.violations), self._numbered(verdict.resolved))
