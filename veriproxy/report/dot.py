"""Draws a traced packet's outcomes in Graphviz's DOT language."""

from collections.abc import Hashable, Iterable

from veriproxy.report.escape import printable
from veriproxy.report.text import PortLabel, ending_place, port_number
from veriproxy.verify.verdict import Fate, Outcome, TracedHop

_COLOURS = {
    Fate.EXIT: "palegreen",
    Fate.DROP: "gray90",
    Fate.CONTROLLER: "lightblue",
    Fate.BLACKHOLE: "salmon",
    Fate.LOOP: "salmon",
    Fate.UNKNOWN: "khaki",
}


def format_dot(outcomes: Iterable[Outcome], *, port_label: PortLabel = port_number) -> str:
    """A digraph with a box for each visit to a switch. Copies share boxes until their ways part."""
    drawing = _Drawing(port_label)
    for outcome in outcomes:
        drawing.add(outcome)
    return "\n".join(
        [
            "digraph trace {",
            '  node [shape=box, fontname="monospace", fontsize=10];',
            '  edge [fontname="monospace", fontsize=10];',
            "  start [shape=point];",
            *(f"  {statement};" for statement in drawing.statements),
            "}",
        ]
    )


class _Drawing:
    def __init__(self, port_label: PortLabel) -> None:
        self._port_label = port_label
        self.statements: list[str] = []
        self._nodes: dict[Hashable, str] = {}

    def add(self, outcome: Outcome) -> None:
        path = ["start"]
        last: TracedHop | None = None
        for hop in outcome.hops:
            box = _label([hop.switch, *map(str, hop.rules)], r"\l")
            path.append(self._step(path[-1], self._edge(last, hop), box))
            last = hop
        dashed = "" if outcome.certain else ",dashed"
        if outcome.back_at is not None:
            again = self._edge(last, outcome.hops[outcome.back_at], "loop")
            self.statements.append(
                f'{path[-1]} -> {path[outcome.back_at + 1]} [{again}, color=red, style="bold{dashed}"]'
            )
            return
        place = ending_place(outcome, self._port_label)
        fate = f"{outcome.fate.value} at {place}" + ("" if outcome.certain else " (uncertain)")
        text = _label([fate, str(outcome.header), outcome.cause], r"\n")
        style = f'style="rounded,filled{dashed}", fillcolor={_COLOURS[outcome.fate]}'
        self._step(path[-1], self._edge(last, None), f"{text}, {style}")

    def _step(self, source: str, edge: str, node: str) -> str:
        """The name of the node with these attributes that such an edge leads to, drawn if it is new."""
        key = (source, edge, node)
        if key not in self._nodes:
            name = self._nodes[key] = f"n{len(self._nodes) + 1}"
            self.statements += [f"{name} [{node}]", f"{source} -> {name} [{edge}]"]
        return self._nodes[key]

    def _edge(self, source: TracedHop | None, target: TracedHop | None, *remarks: str) -> str:
        lines = []
        if source is not None and source.out_port is not None:
            lines.append(f"out {self._port_label(source.switch, source.out_port)}")
        if target is not None:
            lines.append(f"in {self._port_label(target.switch, target.in_port)}")
        return _label([f" {line}" for line in (*lines, *remarks)], r"\l")


def _label(lines: Iterable[str], line_end: str) -> str:
    """Graphviz gives backslashes and HTML entities a meaning, even inside quotes."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return 'label="' + "".join(printable(line).translate(escapes) + line_end for line in lines if line) + '"'
