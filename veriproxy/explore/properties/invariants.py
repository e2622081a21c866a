"""Checks the proxy's invariants on the tables of a quiet state."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.world import State, World
from veriproxy.verify.policy import Policy
from veriproxy.verify.verdict import Finding
from veriproxy.verify.verifier import Verifier

VARIANT = "invariant"  # the proxy's `loop` is about the tables, and so is another finding than the paper's


class Invariants:
    """Many states have the same tables, and those are verified once."""

    def __init__(self, world: World, policies: Sequence[Policy], plugins: Sequence[Path]) -> None:
        self._world = world
        self._policies = policies
        self._plugins = plugins
        self._known: dict[Hashable, tuple[Remark, ...]] = {}

    def check(self, state: State) -> tuple[Remark, ...]:
        key = self._world.forwarding_key(state)
        if key not in self._known:
            self._known[key] = tuple(self._verify(state))
        return self._known[key]

    def _verify(self, state: State) -> Iterator[Remark]:
        verifier = Verifier(self._world.topology_at(state), self._policies, plugins=self._plugins)
        verifier.load(self._world.changes(state))
        for finding in verifier.violations:
            if finding.certain:
                yield Remark(Weight.VIOLATION, finding.invariant, _message(finding), VARIANT)
            else:
                yield Remark(Weight.DOUBT, finding.invariant, finding.message)
        for name in verifier.errors:
            yield Remark(Weight.DOUBT, name, "the invariant raised an exception")
        for name in verifier._transient_names():
            yield Remark(Weight.DOUBT, name, "it judges a change, so one state's tables can't decide it")


def _message(finding: Finding) -> str:
    path = " ".join(f"{hop.switch}:{hop.in_port}" for hop in finding.path)
    return f"{finding.message}; for example {finding.example}" + (f" through {path}" if path else "")
