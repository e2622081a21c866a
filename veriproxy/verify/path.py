"""Hops and paths: the way that one copy of a packet takes through a forwarding graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from veriproxy._native import Set
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, port_name
from veriproxy.verify.steps import FATES, Step, Steps
from veriproxy.verify.verdict import Fate

# A pair is (key, header). The key is the entry port, or for a loop (switch, in_port, out_port).
Key = Port | tuple[str, int, int | None]


class Hop:
    """One visit to a switch by one copy. Hops are equal if they do the same, however they were reached."""

    __slots__ = ("_index", "_packets", "_steps", "_way", "in_port", "out_port", "switch")

    switch: str
    in_port: int
    out_port: int | None
    """None where the packet is sent nowhere."""

    def __init__(self, steps: Steps, way: Sequence[Step], index: int, packets: PacketSet) -> None:
        self._steps, self._way, self._index, self._packets = steps, way, index, packets
        self.switch, self.in_port = steps.place(way[index].node)
        self.out_port = way[index].out_port

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules that the class's example packet matches here, in order."""
        return self._steps.rules(self._way[self._index], self._packets.example().cube)

    @property
    def header(self) -> Match:
        """What all the class's packets have in common as they arrive here, after any rewrites."""
        return self._steps.header_at(self._way[self._index].node, self._packets._set.bound())

    @property
    def fate(self) -> Fate | None:
        """None if the copy goes on to another switch, in a state that it hasn't had on its way here."""
        step = self._way[self._index]
        goes_on = step.next and all(step.next != one.node for one in self._way[: self._index + 1])
        return None if goes_on else FATES[step.end]

    def next_hops(self) -> tuple[Hop, ...]:
        """What the next switch does: a hop for each copy that it may make. Empty once there is a fate."""
        if self.fate:
            return ()
        way = self._way[: self._index + 1]
        steps = self._steps.leaving(way[-1].next)
        return tuple([Hop(self._steps, [*way, step], len(way), self._packets) for step in steps])

    def path(self) -> Path:
        """A whole path through this hop: the way that it was reached, and on to a fate."""
        hop = self
        while following := hop.next_hops():
            hop = min(following, key=lambda one: not one._way[-1].certain)
        return Path(self._steps, hop._way[: hop._index + 1], self._packets)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Hop):
            return NotImplemented
        return self._steps is other._steps and self._way[self._index] == other._way[other._index]

    def __hash__(self) -> int:
        return hash(self._way[self._index])

    def __repr__(self) -> str:
        out = "none" if self.out_port is None else port_name(self.out_port)
        return f"<Hop {self.switch} in {port_name(self.in_port)} out {out}>"


class Path:
    """One copy's hops and its fate. Like its graph, it is valid only during the invariant's call."""

    __slots__ = ("_cycle_pairs", "_hops", "_steps", "_way", "packets")

    packets: PacketSet
    """The packets that take it, as they are at its start."""

    def __init__(
        self,
        steps: Steps,
        way: Sequence[Step],
        packets: PacketSet,
        cycle_pairs: Mapping[int, Set] | None = None,
    ) -> None:
        self._steps, self._way, self.packets = steps, way, packets
        self._hops: tuple[Hop, ...] | None = None
        self._cycle_pairs = cycle_pairs  # for a cycle, by hop: the headers that are on it there

    @property
    def hops(self) -> tuple[Hop, ...]:
        if self._hops is None:
            self._hops = tuple(
                [Hop(self._steps, self._way, at, self.packets) for at in range(len(self._way))]
            )
        return self._hops

    @property
    def entry(self) -> Port:
        """The port at which it starts."""
        return Port(*self._steps.place(self._way[0].node))

    @property
    def exit(self) -> Port | None:
        """The edge port by which it leaves the network, if it does."""
        return self._steps.exit_of(self._way[-1])

    @property
    def fate(self) -> Fate:
        return FATES[self._way[-1].end]

    @property
    def certain(self) -> bool:
        """False if it depends on something that the model can't know."""
        return all(step.certain for step in self._way)

    @property
    def cause(self) -> str:
        """Why it ends as it does, in words, and what makes it uncertain. Empty if there is nothing to say."""
        last = self._way[-1]
        cause = self._steps.say(last, last.cause)
        doubt = self._doubt() or cause
        return cause if doubt == cause else f"{cause}; uncertain, as {doubt}" if cause else doubt

    def leaving_as(self, match: Match | str, *, surely: bool = False) -> PacketSet:
        """Those of `packets` whose header, after the path's rewrites, matches at its end.

        Where the model can't know the bits, a packet counts if it may match, or with `surely` if it must.
        """
        cube = (Match.parse(match) if isinstance(match, str) else match).cube
        return self.packets & PacketSet._of(self._steps.walk.matching(self._way[-1].header, cube)[not surely])

    def _doubt(self) -> str:
        """The first thing on the way that the model can't know, in words."""
        doubts = (self._steps.say(step.doubt_at or step, step.doubt) for step in self._way if step.doubt)
        return next(doubts, "")

    def _pairs(self) -> list[tuple[int, Key, Set]]:
        """What a violation on this path consists of. Each comes with the hop at which its headers apply."""
        if self._cycle_pairs is None:
            return [(0, self.entry, self.packets._set)]
        return [
            (index, (*self._steps.place(self._way[index].node), self._way[index].out_port), headers)
            for index, headers in self._cycle_pairs.items()
        ]

    def __repr__(self) -> str:
        return f"<Path {' -> '.join(hop.switch for hop in self.hops)}: {self.fate}>"
