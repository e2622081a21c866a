"""Shows where packets go, for an assertion that expected a violation and has none to show."""

from collections.abc import Iterable
from itertools import islice

from veriproxy.report.text import format_outcomes
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.path import Path
from veriproxy.verify.verdict import Outcome, TracedHop

_CONSIDERED = 200  # of each graph's paths; a flood on a mesh has very many
_SHOWN = 3


def longest_paths(graphs: Iterable[ForwardingGraph], subject: str) -> str:
    """`subject` names the packets, as in "the packets that it affects"."""
    paths = [path for graph in graphs for path in islice(graph.paths(), _CONSIDERED)]
    if not paths:
        return f"None of {subject} enters at an edge port."
    paths.sort(key=lambda path: (-len(path.hops), not path.hops[-1].rules))
    return "\n\n".join([f"The longest paths of {subject}:", *map(_format, paths[:_SHOWN])])


def _format(path: Path) -> str:
    hops = tuple(TracedHop(hop.switch, hop.in_port, hop.out_port, hop.rules) for hop in path.hops)
    last = hops[-1]
    outcome = Outcome(
        path.fate, last.switch, last.out_port, path.packets.example(), path.certain, hops, path.cause
    )
    # The packet is shown as it enters, which is what a violation calls its example.
    return format_outcomes([outcome]).replace("\n  header ", "\n  example", 1)
