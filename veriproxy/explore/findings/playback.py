"""Takes given transitions again: to tell a finding's story, or to replay a saved one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from veriproxy.explore.findings.counterexample import START_UP, Counterexample, Step, sentences
from veriproxy.explore.findings.saved import Saved, SavedStep, app_digest, setting_digest
from veriproxy.explore.plan import Plan
from veriproxy.explore.product import Pair, Product
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.report.escape import printable

Watcher = Callable[[Step, Pair], None]  # is called after each step

UNREPEATABLE = (
    "It may depend on the clock, a file or the network, keep state where it can't be copied, or iterate over "
    "a set of strings (set PYTHONHASHSEED)"
)


@dataclass(frozen=True, slots=True)
class Replay:
    """What came of replaying a saved finding."""

    steps: tuple[Step, ...]  # those that could be taken
    violation: Counterexample | None  # if it happened again
    divergence: str = ""  # where the run first differed from the saved one, how, and why

    @property
    def exit_status(self) -> int:
        """A run that went another way shows nothing about the violation."""
        return 1 if self.violation else 3 if self.divergence else 0

    def to_json(self) -> dict[str, object]:
        return {
            "reproduced": self.violation is not None,
            "divergence": self.divergence or None,
            "transitions": len(self.steps),
            "violations": [self.violation.to_json()] if self.violation else [],
        }

    def summary(self) -> str:
        if self.violation:
            verdict = "The violation happened again."
        elif self.divergence:
            verdict = "The violation did not happen in this run. Explore again to learn whether it is gone."
        else:
            verdict = "The run is the same, and no longer violates the property."
        return f"DIVERGED  {printable(self.divergence)}\n{verdict}" if self.divergence else verdict

    def __str__(self) -> str:
        story = str(self.violation or "\n".join(map(str, self.steps)))
        return f"{story}\n\n{self.summary()}".lstrip("\n")


def tell(product: Product, remark: Remark, path: Sequence[str]) -> Counterexample | None:
    """The story of a path, or None if it doesn't lead to the violation."""
    steps = []
    for step, _, remarks in _play(product, path or [START_UP]):
        steps.append(step)
        if again := _nearest(remarks, remark):
            return Counterexample(again.name, again.message, tuple(steps), again.variant)
    return None


def play_back(product: Product, plan: Plan, saved: Saved, watch: Watcher | None = None) -> Replay:
    wanted = Remark(Weight.VIOLATION, saved.invariant, saved.message, saved.variant)
    steps: list[Step] = []
    state, difference, violation = product.initial, "", None
    played = _play(product, [step.transition for step in saved.steps])
    for (step, state, remarks), expected in zip(played, saved.steps, strict=False):
        steps.append(step)
        difference = difference or _difference(step, expected)
        if watch:
            watch(step, state)
        if again := _nearest(remarks, wanted):
            violation = Counterexample(again.name, again.message, tuple(steps), again.variant)
            break
    if not violation and len(steps) < len(saved.steps):
        possible = ", ".join(f'"{move[0][:60]}"' for move in product.expand(state).moves[:6]) or "nothing"
        stuck = f'step {len(steps) + 1}, "{saved.steps[len(steps)].transition}", is not possible'
        difference = (
            f"{difference}; then {stuck}" if difference else f"{stuck}; what can happen is {possible}"
        )
    cause = _cause(product, plan, saved)
    if cause and not violation and not difference:
        difference = "the steps are the same, but no longer end in the violation"
    cause = (
        cause or f"The code and the configuration are the same, so the app is not repeatable. {UNREPEATABLE}"
    )
    return Replay(tuple(steps), violation, difference and f"{difference}. {cause}.")


def _nearest(remarks: Sequence[Remark], wanted: Remark) -> Remark | None:
    """That very violation, or else another of its kind."""
    return (
        wanted
        if wanted in remarks
        else next((one for one in remarks if one.identity == wanted.identity), None)
    )


def _play(product: Product, names: Sequence[str]) -> Iterator[tuple[Step, Pair, tuple[Remark, ...]]]:
    """Each step, the state after it and the remarks on both, up to the first that isn't possible."""
    state = product.initial
    headers: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        taken = (state, product.world.boot, ()) if name == START_UP else product.take(state, name)
        if taken is None:
            return
        state, events, remarks = taken
        yield (
            Step(number, name, events, sentences(events, headers) or (name,)),
            state,
            remarks + product.remarks(state),
        )


def _difference(step: Step, expected: SavedStep) -> str:
    for now, then in zip_longest(step.lines, expected.events):
        if now != then:
            had, has = (f'"{text}"' if text else "nothing more" for text in (then, now))
            return f"at step {step.number} the saved run has {had}, and this one has {has}"
    return ""


def _cause(product: Product, plan: Plan, saved: Saved) -> str:
    causes = []
    if app_digest(product.world.files) != saved.app_digest:
        causes.append(f"the app's code is not that of {saved.app} when the finding was saved")
    if setting_digest(plan) != saved.setting_digest:
        causes.append("the topology or the scenario is not the one that it was saved with")
    return "The cause: " + ", and ".join(causes) if causes else ""
