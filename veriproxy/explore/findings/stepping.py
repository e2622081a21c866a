"""Steps through a saved finding at a prompt, showing the system's state on request."""

from collections.abc import Callable, Iterator
from reprlib import Repr

from veriproxy.explore.findings.counterexample import Step
from veriproxy.explore.product import Pair, Product
from veriproxy.report.escape import printable

HELP = "Enter: next, b: back, t: tables, p: packets, a: app, e: what else could happen, c: continue, q: quit"
# What every os-ken app has, which says nothing about this one.
_INHERITED = {
    "name",
    "event_handlers",
    "observers",
    "threads",
    "main_thread",
    "events",
    "logger",
    "CONF",
    "is_active",
}


class Quit(Exception):
    """The user has seen enough."""


class Stepper:
    """A watcher for a replay. `ask` gets a prompt, and returns None at the end of the input."""

    def __init__(
        self, product: Product, total: int, ask: Callable[[str], str | None], say: Callable[[str], None]
    ):
        self._product = product
        self._total = total
        self._ask = ask
        self._say = say
        self._seen: list[tuple[Step, Pair]] = []
        self._running = False
        say(HELP)

    def __call__(self, step: Step, state: Pair) -> None:
        self._seen.append((step, state))
        views = {"t": self._tables, "p": self._packets, "a": self._app, "e": self._enabled}
        at = len(self._seen) - 1
        self._say(str(step))
        while not self._running:
            answer = self._ask(f"[{at + 1}/{self._total}] ")
            key = "c" if answer is None else answer.strip().lower()[:1] or "n"
            if key == "q":
                raise Quit
            if key == "c":
                self._running = True
            elif key in views:
                lines = list(views[key](self._seen[at][1])) or ["none"]
                self._say("\n".join(f"        {printable(line)}" for line in lines))
            elif key in "nb":
                at = at + 1 if key == "n" else max(at - 1, 0)
                if at == len(self._seen):
                    return
                self._say(str(self._seen[at][0]))
            else:
                self._say(HELP)

    def _tables(self, pair: Pair) -> Iterator[str]:
        world = self._product.world
        for switch in world.topology.switches:
            yield from (f"{switch}  {rule}" for rule in world.rules(pair[0], switch) or ["(no rules)"])

    def _packets(self, pair: Pair) -> Iterator[str]:
        world = self._product.world
        yield from (f"under way: {packet}" for packet in world.in_flight(pair[0]))
        for switch, packets in world.buffered(pair[0]).items():
            yield from (f"buffered at {switch}: {packet}" for packet in packets)
        yield from (f"given to the controller: {packet}" for packet in world.held(pair[0]))

    def _app(self, pair: Pair) -> Iterator[str]:
        brief = Repr()
        brief.maxdict = brief.maxlist = brief.maxset = brief.maxtuple = 20
        brief.maxstring = brief.maxother = 80
        for name, value in vars(self._product.world.app(pair[0])).items():
            if name not in _INHERITED and not name.startswith("_event"):
                yield f"{name} = {brief.repr(value)}"

    def _enabled(self, pair: Pair) -> Iterator[str]:
        for transition, _, effect in self._product.world.successors(pair[0]):
            yield str(effect.events[0]) if effect.events else transition.name
