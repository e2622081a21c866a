"""The way that one copy of a packet takes through a forwarding graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from veriproxy.model.match import Match
from veriproxy.model.topology import Port, port_name
from veriproxy.verify.steps import FATES, End, Step, Steps
from veriproxy.verify.verdict import Fate

if TYPE_CHECKING:
    from veriproxy import _native
    from veriproxy.model.packets import PacketSet
    from veriproxy.model.rule import Rule

# A pair is (key, header). The key is the entry port, or for a loop (switch, in_port, out_port).
Key = Port | tuple[str, int, int | None]


class Hop:
    """One visit to a switch. `out_port` is None where the packet is sent nowhere."""

    __slots__ = ("_path", "_step", "in_port", "out_port", "switch")

    def __init__(self, path: Path, step: Step) -> None:
        self._path = path
        self._step = step
        self.switch, self.in_port = path._steps.place(step.node)
        self.out_port = step.out_port

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules that the path's example packet matches here, in order."""
        return self._path._steps.rules(self._step, self._path.packets.example().cube)

    @property
    def header(self) -> Match:
        """What all the path's packets have in common as they arrive here, after any rewrites."""
        return self._path._steps.header_at(self._step.node, self._path.packets._set.bound())

    def __repr__(self) -> str:
        out = "none" if self.out_port is None else port_name(self.out_port)
        return f"<Hop {self.switch} in {port_name(self.in_port)} out {out}>"


class Path:
    """One copy's hops and its fate. Like its graph, it is valid only during the invariant's call."""

    __slots__ = ("_cycle_pairs", "_hops", "_steps", "_way", "packets")

    def __init__(
        self,
        steps: Steps,
        way: Sequence[Step],
        packets: PacketSet,
        cycle_pairs: Mapping[int, _native.Set] | None = None,
    ) -> None:
        self._steps = steps
        self._way = way
        self._hops: tuple[Hop, ...] | None = None
        self._cycle_pairs = cycle_pairs  # for a cycle, by hop: the headers that are on it there
        self.packets = packets
        """The packets that take it, as they are at its start."""

    @property
    def hops(self) -> tuple[Hop, ...]:
        if self._hops is None:
            self._hops = tuple([Hop(self, step) for step in self._way])
        return self._hops

    @property
    def entry(self) -> Port:
        """The port at which it starts."""
        return Port(*self._steps.place(self._way[0].node))

    @property
    def exit(self) -> Port | None:
        """The edge port by which it leaves the network, if it does."""
        last = self._way[-1]
        return Port(self._steps.place(last.node)[0], last.port) if last.end == End.EXIT else None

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
        doubt = next(
            (self._steps.say(step.doubt_at or step, step.doubt) for step in self._way if step.doubt), cause
        )
        return cause if doubt == cause else f"{cause}; uncertain, as {doubt}" if cause else doubt

    def _pairs(self) -> list[tuple[int, Key, _native.Set]]:
        """What a violation on this path consists of. Each comes with the hop at which its headers apply."""
        if self._cycle_pairs is None:
            return [(0, self.entry, self.packets._set)]
        return [
            (index, (*self._steps.place(self._way[index].node), self._way[index].out_port), headers)
            for index, headers in self._cycle_pairs.items()
        ]

    def __repr__(self) -> str:
        return f"<Path {' -> '.join(hop.switch for hop in self.hops)}: {self.fate}>"
