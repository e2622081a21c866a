"""The system that the search explores: the world, in step with the memory of the properties."""

from collections.abc import Sequence
from dataclasses import replace

from veriproxy.explore.plan import Plan
from veriproxy.explore.properties import memory
from veriproxy.explore.properties.api import hook_of
from veriproxy.explore.properties.memory import Entries
from veriproxy.explore.properties.monitor import Monitor
from veriproxy.explore.search.system import Access, Expansion, Move, Remark, Weight
from veriproxy.explore.strategies import Strategy, narrow, note_order
from veriproxy.explore.world import Effect, Event, Expiry, Kind, State, Step, World

Pair = tuple[State, int]  # the world's state, and the number of a memory

# The steps that must happen before the system is quiet. Those that seldom race come first.
_RANKS = {Kind.RECEIVE: 0, Kind.HANDLE: 1, Kind.MESSAGE: 2, Kind.PACKET: 3}
_TRANSPARENT = {*_RANKS, Kind.SEND, Kind.INJECT}
_ORDERS = frozenset({Strategy.NO_DELAY, Strategy.UNUSUAL, Strategy.FLOW_IR})

# A transition's name, the memory after it (None: as before), its access and its remarks.
_Judged = tuple[str, int | None, Access, tuple[Remark, ...]]


class Product:
    def __init__(self, plan: Plan) -> None:
        self._discovery = None
        if plan.traffic.concolic:
            from veriproxy.explore.concolic import Concolic

            self._discovery = Concolic()
        self.world = world = World(plan.app, plan.topology, plan.scenario, discovery=self._discovery)
        selection = plan.selection
        if Strategy.UNUSUAL in plan.strategies and (hook := hook_of(note_order)):
            selection = replace(selection, hooks=(*selection.hooks, hook))
        self._monitor = Monitor(world, selection)
        if self._discovery:
            self._discovery.matches = self._monitor.deliveries.matches
        self._plan = plan
        self._orders = plan.strategies & _ORDERS

        self._memories: list[Entries] = []
        self._numbers: dict[frozenset[object], int] = {}
        self._digests: dict[int, int] = {}
        self._judged: list[dict[Effect, _Judged]] = []  # for each memory
        self._ignored: dict[Effect, _Judged] = {}  # the steps that no property minds
        self._accesses: dict[Access, Access] = {}
        boot = self._monitor.step(world.initial, world.initial, world.boot, {})
        self.initial: Pair = world.initial, self._number(boot.entries)
        self._boot = boot.remarks

    @property
    def irreducible(self) -> str:
        """Why partial-order reduction would be unsound here, if it would."""
        scenario = self._plan.scenario
        if self._monitor.sees_every_state:
            return "a property looks at every state"
        # Whether a fault is possible depends on a queue's length and on a budget that all queues share.
        return "the channels have faults" if scenario.lose or scenario.duplicate or scenario.reorder else ""

    def expand(self, pair: Pair) -> Expansion:
        state, number = pair
        steps = self.world.successors(state)
        judged, ignored = self._judged[number], self._ignored
        moves: list[Move] = []
        busy = False
        for step in steps:
            effect = step[2]
            name, after, access, remarks = (
                ignored.get(effect) or judged.get(effect) or self._judge(pair, step)
            )
            moves.append((name, (step[1], number if after is None else after), access, remarks))
            if access[3] is not None:
                busy = True
        remarks = ()
        if not busy or self._monitor.sees_every_state:
            remarks = self._monitor.state(state, self._memories[number], not busy, not moves)
        if self._boot and pair == self.initial:
            remarks = self._boot + remarks
        if self._orders:
            return Expansion(
                moves, remarks, narrow(self._orders, self._plan.same_flow, steps, self._memories[number])
            )
        return Expansion(moves, remarks)

    def take(self, pair: Pair, name: str) -> tuple[Pair, tuple[Event, ...], tuple[Remark, ...]] | None:
        """One transition's state, events and remarks, or None if it isn't enabled."""
        step = self.world.step(pair[0], name)
        if step is None:
            return None
        _, after, _, remarks = self._judge(pair, step)
        return (step.state, pair[1] if after is None else after), step.effect.events, remarks

    def after(self, pair: Pair, name: str) -> Pair | None:
        taken = self.take(pair, name)
        return taken[0] if taken else None

    def digest(self, pair: Pair) -> int:
        state, number = pair
        if number not in self._digests:
            self._digests[number] = memory.digest(self._memories[number])
        return self.world.key(state) ^ self._digests[number]

    def family(self, pair: Pair) -> int:
        return int.from_bytes(self.world.app_key(pair[0])[:4])

    def remarks(self, pair: Pair) -> tuple[Remark, ...]:
        """Those of `expand`. It discovers packets only if the run would end without them."""
        state, number = pair
        if pair == self.initial or not self.world.successors(state, False):
            return self.expand(pair).remarks
        return self._monitor.state(state, self._memories[number], self.world.quiet(state), False)

    def if_it_ended(self, pair: Pair, name: str) -> tuple[Remark, ...]:
        """What a shipped property would say at the end, in a quiet state where the app has no timer left."""
        state, number = pair
        if not self.world.quiet(state):
            return ()
        if any(step.transition.kind is Kind.TIMER for step in self.world.successors(state, False)):
            return ()
        return self._monitor.early(state, self._memories[number], name)

    def caveats(self) -> Sequence[Remark]:
        notes = [*self.world.notes, *(self._discovery.notes if self._discovery else ())]
        return [
            *(Remark(Weight.DOUBT, "concolic", gap) for gap in sorted(self.world.gaps)),
            *(Remark(Weight.NOTE, "model", note) for note in notes),
        ]

    def _judge(self, pair: Pair, step: Step) -> _Judged:
        (state, number), (transition, after, effect) = pair, step
        judged: _Judged
        if not self._monitor.minds(effect.events):
            judged = self._ignored[effect] = transition.name, None, self._access(step, 0, 0), ()
            return judged
        outcome = self._monitor.step(state, after, effect.events, self._memories[number])
        shift = 2 * len(state)  # the memory's cells come after the world's
        access = self._access(step, outcome.reads << shift | outcome.looks, outcome.writes << shift)
        judged = (
            transition.name,
            self._number(outcome.entries) if outcome.writes else None,
            access,
            outcome.remarks,
        )
        if not outcome.looks:
            self._judged[number][effect] = judged
        return judged

    def _access(self, step: Step, reads: int, writes: int) -> Access:
        transition, _, effect = step
        kind = transition.kind
        actor = f"queue {transition.queue}" if kind in _RANKS else transition.name
        patient = kind is Kind.WAIT or (kind is Kind.EXPIRE and self.world.scenario.expiry is Expiry.QUIET)
        reads, writes = effect.reads | reads, effect.writes | writes
        access = Access(actor, reads, writes, _RANKS.get(kind), kind not in _TRANSPARENT, patient)
        return self._accesses.setdefault(access, access)

    def _number(self, entries: Entries) -> int:
        number = self._numbers.setdefault(frozenset(entries.items()), len(self._memories))
        if number == len(self._memories):
            self._memories.append(entries)
            self._judged.append({})
        return number
