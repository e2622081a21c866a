"""Findings and outcomes for a person to read: the verdict, then the packets, then numbered hops."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

from veriproxy.model.change import Change, Command, FlowMod, Knowledge, KnowledgeChange
from veriproxy.model.packets import PacketSet, Term
from veriproxy.model.rule import Rule
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import Port, ReservedPort, port_name
from veriproxy.report.escape import printable
from veriproxy.verify.verdict import Finding, Outcome, TracedHop

# The most that a report lists. JSON has the rest.
_TERMS = 6
_EXCEPTIONS = 4
_ENTRIES = 8
_OUTCOMES = 50  # past this, copies that end alike are counted
_RULES = 40  # of one hop; a real pipeline can have 30 tables

_ALL_ZERO = "(every field is zero)"

PortLabel = Callable[[str, int], str]  # what to call a switch's port


def port_number(switch: str, number: int) -> str:
    """The label of a port whose name is not known."""
    return port_name(number)


def format_finding(
    finding: Finding, blocked: bool = False, *, label: str = "VIOLATION", port_label: PortLabel = port_number
) -> str:
    """A violation, with no final newline. `label` heads it unless it is blocked or uncertain."""
    label = "BLOCKED" if blocked else label if finding.certain else "UNCERTAIN"
    heading = f"{label}  {finding.invariant}"
    if isinstance(finding.change, KnowledgeChange) and finding.change.knowledge is Knowledge.KNOWN:
        heading += f"  found on reading the tables of {finding.change.switch}"
    elif finding.change is not None:
        heading += f"  on {finding.change.switch}: {finding.change}"
    by_rules = any(hop.rules for hop in finding.path)  # the path then says why; that of a storm has none
    plain_loop = finding.back_at is not None and finding.certain and not finding.entries and by_rules
    caveat = " (uncertain)" if blocked and not finding.certain else ""
    on_rules = not finding.entries and [hop.in_port for hop in finding.path] == [ReservedPort.ANY]
    # Only a plugin's traceback, which has no path, may have several lines.
    why, *more = [finding.message] if finding.path else finding.message.split("\n")
    return _lines(
        heading,
        *_field("why", [] if plain_loop else [why + caveat, *more]),
        *_field("packets", _packets(finding.packets)),
        *_field("from", [_entries(finding.entries, port_label)] if finding.entries else []),
        *_field("example", [str(finding.example) or _ALL_ZERO]),
        *(
            _field("rules", _rules(finding.path[0], finding.change))
            if on_rules
            else _hops(finding.path, finding.back_at, finding.change, port_label)
        ),
    )


def format_resolved(finding: Finding) -> str:
    """One line that says which violation has ended."""
    why = finding.message.partition("\n")[0]
    return _lines(f"RESOLVED  {finding.invariant}  (was: {why})")


def format_outcomes(outcomes: Iterable[Outcome], *, port_label: PortLabel = port_number) -> str:
    """A traced packet: a paragraph for each copy, with no final newline."""
    copies = list(outcomes)
    shown, left_out = _most_telling(copies) if len(copies) > _OUTCOMES else (copies, [])
    paragraphs = [_outcome(outcome, port_label) for outcome in shown]
    if left_out:
        counts = Counter(outcome.fate.value for outcome in left_out)
        fates = ", ".join(f"{count:,} {fate}" for fate, count in counts.most_common())
        paragraphs.append(f"(and {len(left_out):,} more copies, which --json lists: {fates})")
    return "\n\n".join(paragraphs)


def _most_telling(outcomes: list[Outcome]) -> tuple[list[Outcome], list[Outcome]]:
    """The shortest way to each ending, however many endings there are, and the rest."""
    shortest: dict[object, Outcome] = {}
    rest = []
    for outcome in sorted(outcomes, key=lambda outcome: len(outcome.hops)):
        ending = (outcome.fate, outcome.switch, outcome.port, outcome.header, outcome.certain, outcome.cause)
        if ending in shortest:
            rest.append(outcome)
        else:
            shortest[ending] = outcome
    return list(shortest.values()), rest


def ending_place(outcome: Outcome, port_label: PortLabel) -> str:
    """The switch, or the port, where a copy ends."""
    switch, port = outcome.switch, outcome.port
    return switch if port is None else f"{switch}:{port_label(switch, port)}"


def _outcome(outcome: Outcome, port_label: PortLabel) -> str:
    place = ending_place(outcome, port_label)
    return _lines(
        f"{outcome.fate.name}  at {place}" + ("" if outcome.certain else "  (uncertain)"),
        *_field("why", [outcome.cause] if outcome.cause else []),
        *_field("header", [str(outcome.header) or _ALL_ZERO]),
        *_hops(outcome.hops, outcome.back_at, None, port_label),
    )


def _lines(*lines: str) -> str:
    return "\n".join(printable(line).rstrip() for line in lines)


def _field(name: str, values: Iterable[str]) -> Iterator[str]:
    for index, value in enumerate(values):
        yield f"  {'' if index else name:<7}  {value}"


def _packets(packets: PacketSet) -> Iterator[str]:
    terms = packets.terms()
    for term in terms[:_TERMS]:
        yield f"{Term(term.match, term.exceptions[:_EXCEPTIONS])}{_more(term.exceptions, _EXCEPTIONS)}"
    if len(terms) > _TERMS:
        yield _more(terms, _TERMS).lstrip()


def _entries(entries: Sequence[Port], port_label: PortLabel) -> str:
    shown = (f"{port.switch}:{port_label(port.switch, port.number)}" for port in entries[:_ENTRIES])
    return ", ".join(shown) + _more(entries, _ENTRIES)


def _more(items: Sequence[object], shown: int) -> str:
    return f" (and {len(items) - shown:,} more)" if len(items) > shown else ""


def _hops(
    hops: Sequence[TracedHop], back_at: int | None, change: Change | None, port_label: PortLabel
) -> Iterator[str]:
    """A row for each rule matched, in columns."""
    rows = [
        (
            printable(hop.switch),
            printable(port_label(hop.switch, hop.in_port)),
            "-" if hop.out_port is None else printable(port_label(hop.switch, hop.out_port)),
        )
        for hop in hops
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    digits = len(str(len(hops)))
    for number, (hop, row) in enumerate(zip(hops, rows, strict=True), 1):
        switch, in_port, out_port = map(str.ljust, row, widths)
        start = f"  {number:>{digits}}. {switch}  in {in_port}  out {out_port}   "
        for rule in _rules(hop, change) or ["(no rule)"]:
            yield start + rule
            start = " " * len(start)
    if back_at is not None:
        yield f"  {'':{digits}}  back at {back_at + 1}"


def _rules(hop: TracedHop, change: Change | None) -> list[str]:
    """A run of one rule is one line, and a cycle is shown once.

    Of too many lines the middle goes, since the last decides the fate.
    """
    runs = [(rule, len(list(run))) for rule, run in groupby(hop.rules)]
    lines = [
        _rule(rule, hop, change) + (f"   ({times:,} times)" if times > 1 else "") for rule, times in runs
    ]
    if len(lines) > _RULES and (cycle := _cycle(lines)):
        lead, period = cycle
        lines[lead + period :] = [
            f"(the last {period} repeat, for {len(lines) - lead - period:,} more lookups)"
        ]
    if len(lines) > _RULES:
        lines[_RULES - 2 : -1] = [f"({len(lines) - _RULES + 1:,} more)"]
    return lines


def _cycle(lines: list[str]) -> tuple[int, int] | None:
    """Where a cycle that goes on to the end starts, and its length, if one round of it fits in a report."""
    for shown in range(2, min(_RULES, len(lines) // 2)):
        for period in range(2, shown + 1):
            if lines[shown:] == lines[shown - period : -period]:
                return shown - period, period
    return None


def _rule(rule: Rule, hop: TracedHop, change: Change | None) -> str:
    """The rule, less actions that only repeat the `out` column."""
    text = str(rule).removesuffix(f" actions=output:{hop.out_port}")
    if text.endswith(","):  # "table=1," would look cut off
        text = str(rule)
    if isinstance(change, FlowMod) and change.switch == hop.switch and _is_made_by(change, rule):
        return f"{text}   (this change)"
    return text


def _is_made_by(change: FlowMod, rule: Rule) -> bool:
    own = change.rule
    if change.command == Command.MODIFY:
        return (
            own.table in (rule.table, ALL_TABLES)
            and own.match.covers(rule.match)
            and own.actions == rule.actions
        )
    return (own.table, own.priority, own.match) == (rule.table, rule.priority, rule.match)
