"""Calls the properties' functions on a step or on a state, and collects what they say and what they touch."""

import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from veriproxy.errors import InputError
from veriproxy.explore.properties import shipped
from veriproxy.explore.properties.api import Hook, When
from veriproxy.explore.properties.deliveries import Deliveries
from veriproxy.explore.properties.invariants import Invariants
from veriproxy.explore.properties.memory import Entries
from veriproxy.explore.properties.run import Run
from veriproxy.explore.properties.selection import EXCEPTION, Selection
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.world import Crashed, Event, Forwarded, Refused, State, Undecided, World


class Outcome(NamedTuple):
    """What the properties made of one step."""

    entries: Entries
    remarks: tuple[Remark, ...]
    reads: int  # cells of the memory
    writes: int
    looks: int  # cells of the world


class Monitor:
    def __init__(self, world: World, selection: Selection) -> None:
        self._world = world
        self._hooks = {when: [hook for hook in selection.hooks if hook.when is when] for when in When}
        self._by_type: dict[type, list[Hook]] = {}
        self._invariants = (
            Invariants(world, selection.policies, selection.plugins) if selection.policies else None
        )
        self.deliveries = Deliveries(world.topology, selection.policies, selection.plugins)
        self._judged = (Crashed, Undecided, Refused, *[Forwarded] * bool(self.deliveries.bans))
        self.sees_every_state = bool(self._hooks[When.ALWAYS])

    def minds(self, events: Sequence[Event]) -> bool:
        """Whether any of the events could change the memory, or draw a remark."""
        return any(isinstance(one, self._judged) or self._listeners(one) for one in events)

    def step(self, before: State, after: State, events: tuple[Event, ...], entries: Entries) -> Outcome:
        run = Run(self._world, before, after, events, entries)
        remarks: list[Remark] = []
        for event in events:
            if isinstance(event, Crashed):
                variant = f"{event.place} {str(event.error).partition(':')[0]}"
                remarks.append(Remark(Weight.VIOLATION, EXCEPTION, str(event), variant))
            elif isinstance(event, Undecided):
                remarks.append(Remark(Weight.DOUBT, "model", str(event)))
            elif isinstance(event, Refused):
                text = f"{event.switch} refused a {event.message.kind.replace('_', '-')}: {event.cause}"
                remarks.append(Remark(Weight.NOTE, "model", text))
            elif isinstance(event, Forwarded) and self.deliveries.bans:
                remarks += self.deliveries.check(event)
            for hook in self._listeners(event):
                remarks += _call(hook, run, event)
        memory = run._memory
        return Outcome(memory.entries, tuple(remarks), memory.reads, memory.writes, run._reads)

    def state(self, state: State, entries: Entries, quiet: bool, last: bool) -> tuple[Remark, ...]:
        run = Run(self._world, state, state, (), entries)
        run._memory.writable = False
        due = {When.ALWAYS: True, When.QUIET: quiet, When.END: last}
        remarks = [one for when in due if due[when] for hook in self._hooks[when] for one in _call(hook, run)]
        if quiet and self._invariants:
            remarks += self._invariants.check(state)
        return tuple(remarks)

    def early(self, state: State, entries: Entries, name: str) -> tuple[Remark, ...]:
        """A shipped property's judgement of an end that isn't one. A user's own may rely on a real end."""
        run = Run(self._world, state, state, (), entries)
        hooks = (one for one in self._hooks[When.END] if one.function.__module__ == shipped.__name__)
        return tuple(remark for hook in hooks if hook.name == name for remark in _call(hook, run))

    def _listeners(self, event: Event) -> list[Hook]:
        kind = type(event)
        if kind not in self._by_type:
            self._by_type[kind] = [hook for hook in self._hooks[When.EVENT] if issubclass(kind, hook.events)]
        return self._by_type[kind]


def _call(hook: Hook, run: Run, *event: Event) -> Iterator[Remark]:
    """A failed `assert` is a violation. Any other exception is a mistake in the property."""
    run._memory.owner = hook.name
    try:
        said = hook.function(*event, run)
        if isinstance(said, bool):
            raise TypeError("a property yields a message for each violation; it doesn't return True or False")
        for one in [said] if isinstance(said, str) else said or ():
            yield one if isinstance(one, Remark) else Remark(Weight.VIOLATION, hook.name, str(one))
    except AssertionError as error:
        place = Path(_place(hook, error)).name
        yield Remark(
            Weight.VIOLATION, hook.name, str(error).partition("\n")[0] or f"the assert at {place} failed"
        )
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"the property {hook.name} raised {type(error).__name__}: {error}"
        raise InputError(cause, _place(hook, error)) from error


def _place(hook: Hook, error: BaseException) -> str:
    code = getattr(hook.function, "__code__", None)
    if code is None:
        return ""
    lines = [
        one.lineno for one in traceback.extract_tb(error.__traceback__) if one.filename == code.co_filename
    ]
    return f"{code.co_filename}:{lines[-1] if lines else code.co_firstlineno}"
