"""The paper's heuristics, which try only some orders of events. None of them can prove anything."""

from collections.abc import Callable, Collection, Sequence
from enum import StrEnum

from veriproxy.explore.properties.api import on_event
from veriproxy.explore.properties.memory import Entries
from veriproxy.explore.properties.run import Run
from veriproxy.explore.world import Applied, Commanded, Kind, Packet, Step

SameFlow = Callable[[Packet, Packet], bool]

_CONTROL = (Kind.MESSAGE, Kind.HANDLE)
_OWNER, _PENDING = "unusual strategy", "pending"


class Strategy(StrEnum):
    PKT_SEQ = "pkt-seq"  # a host has few packets outstanding; the scenario's `burst` does that
    NO_DELAY = "no-delay"  # an exchange with the controller is one atomic action
    UNUSUAL = "unusual"  # switches take the controller's messages in the reverse of their order
    FLOW_IR = "flow-ir"  # independent flows go in one order
    RANDOM = "random"


def same_connection(one: Packet, other: Packet) -> bool:
    """FLOW-IR's default: the addresses and the ports are the same, in either direction."""
    return one.flow in (other.flow, other.reverse_flow)


@on_event(Commanded, Applied, name=_OWNER)
def note_order(event: Commanded | Applied, run: Run) -> None:
    """Keeps the switches that have messages waiting, one entry a message, oldest first."""
    pending = list(run.memory.get(_PENDING, ()))
    if isinstance(event, Commanded):
        pending.append(event.switch)
    elif event.switch in pending:
        pending.remove(event.switch)
    run.memory[_PENDING] = tuple(pending)


def narrow(
    strategies: Collection[Strategy], same_flow: SameFlow, steps: Sequence[Step], entries: Entries
) -> list[int] | None:
    """The indices of the steps that the strategies keep, or None for all. They always keep one."""
    kept = dict(enumerate(steps))
    if Strategy.UNUSUAL in strategies:
        pending = entries.get((_OWNER, _PENDING), ())
        assert isinstance(pending, tuple)
        kept = _unusual(kept, pending)
    if Strategy.NO_DELAY in strategies:
        kept = _no_delay(kept)
    if Strategy.FLOW_IR in strategies:
        kept = _one_flow(kept, same_flow)
    return None if len(kept) == len(steps) else list(kept)


def _no_delay(steps: dict[int, Step]) -> dict[int, Step]:
    """Messages go before all else. Packets that they release wait, so their order can't matter."""
    for kind in _CONTROL:
        if first := next((step.transition for step in steps.values() if step.transition.kind is kind), None):
            return {at: step for at, step in steps.items() if step.transition.queue == first.queue}
    return steps


def _unusual(steps: dict[int, Step], pending: tuple[str, ...]) -> dict[int, Step]:
    """Only the switch that was addressed last takes a message. Packets still race with it."""
    if handled := {at: step for at, step in steps.items() if step.transition.kind is Kind.HANDLE}:
        return handled  # so all the delay is in the controller's messages
    waiting = {step.transition.switch for step in steps.values() if step.transition.kind is Kind.MESSAGE}
    latest = next((switch for switch in reversed(pending) if switch in waiting), None)
    if latest is None:
        return steps
    return {
        at: step
        for at, step in steps.items()
        if step.transition.kind is not Kind.MESSAGE or step.transition.switch == latest
    }


def _one_flow(steps: dict[int, Step], same_flow: SameFlow) -> dict[int, Step]:
    """While one flow has packets under way, the others wait. Steps about no packet go in every order."""
    moving = (step.effect.packet for step in steps.values() if step.transition.queue is not None)
    first = next((packet for packet in moving if packet is not None), None)
    if first is None:
        return steps
    return {
        at: step
        for at, step in steps.items()
        if step.effect.packet is None or step.effect.packet is first or same_flow(first, step.effect.packet)
    }
