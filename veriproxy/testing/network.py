"""A small network with one invariant, and assertions whose failures show the packets' path."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from veriproxy.errors import InputError, suggest
from veriproxy.formats.network import named_ports, topology_ports
from veriproxy.library import build_topology, describe
from veriproxy.model.change import Change, PortChange, parse_change
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port, PortFlag, Topology
from veriproxy.report.text import format_outcomes
from veriproxy.testing.paths import longest_paths
from veriproxy.verify.places import place_of
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.verdict import Fate, Finding, Outcome, Verdict
from veriproxy.verify.verifier import Verifier

__tracebackhide__ = True  # pytest ends a failure's traceback at the test's own line


class Network:
    """A network in which one invariant blocks what violates it.

    An uncertain finding is neither a pass nor a violation, and only `assert_uncertain` accepts it. If the
    invariant raises, whatever called it fails with the traceback.

    Args:
        invariant: A function that is marked as one, or the name of a shipped or installed one.
        flows: A change on each line, as in a trace: "s1 ip,actions=output:2". Each port that they name is up.
        links: Pairs of ports, such as ("s1:2", "s2:1").
        hosts: By name, a port, or a port and an IP address.
        options: The invariant's, as in the configuration, with `match` and `except`.
    """

    verifier: Verifier
    """For whatever the assertions don't ask."""

    def __init__(
        self,
        invariant: Callable[..., object] | str,
        flows: str = "",
        *,
        links: Iterable[tuple[str, str]] = (),
        hosts: Mapping[str, str | tuple[str, str]] | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        topology = build_topology(links, hosts)
        changes = list(_read(flows, topology))
        if not topology.switches:
            topology = replace(topology, switches=dict.fromkeys(change.switch for change in changes))
        if not topology.switches:
            raise InputError("a network needs flows, links or hosts")
        policy = Policy(invariant, action=Response.BLOCK, options=options or {})
        self._topology = topology
        self.verifier = Verifier(topology, [policy])
        self._name = policy.check_name
        self._checked(Verdict())
        self._checked(self.verifier.load([*_ports(topology, changes), *changes]))

    def apply(self, changes: str) -> Verdict:
        """Makes changes, one on each line, whatever they violate."""
        return self._checked(self.verifier.apply(*self._changes(changes), force=True))

    def assert_holds(self) -> None:
        """Nothing is violated, and nothing is uncertain."""
        if findings := self._standing():
            raise _failure(f"{self._name} should hold, but:", findings)

    def assert_violated(
        self, *, message: str = "", packets: PacketSet | str | None = None, path: Sequence[str] | None = None
    ) -> Finding:
        """A violation stands, for certain. It is returned.

        Args:
            message: A part of its message.
            packets: Exactly its packets.
            path: Exactly the switches that its example visits.
        """
        return self._find_standing("be violated", True, message, packets, path)

    def assert_uncertain(
        self, *, message: str = "", packets: PacketSet | str | None = None, path: Sequence[str] | None = None
    ) -> Finding:
        """An uncertain finding stands. The arguments are those of `assert_violated`."""
        return self._find_standing("be uncertain", False, message, packets, path)

    def assert_allows(self, changes: str) -> None:
        """Changes, one on each line and judged together, add no finding. They are kept."""
        read = self._changes(changes)
        if findings := self._checked(self.verifier.what_if(*read)).violations:
            raise _failure(f"{self._name} should allow {_quote(read)}, but:", findings)
        self._checked(self.verifier.apply(*read))

    def assert_blocks(
        self,
        changes: str,
        *,
        message: str = "",
        packets: PacketSet | str | None = None,
        path: Sequence[str] | None = None,
    ) -> Finding:
        """Changes, one on each line and judged together, are refused. The reason is returned.

        The other arguments are those of `assert_violated`.
        """
        read = self._changes(changes)
        claim = f"{self._name} should block {_quote(read)}"
        if findings := self._checked(self.verifier.what_if(*read)).violations:
            return _pick(claim, findings, True, message, packets, path)
        with self.verifier.affected(*read) as graphs:
            shown = longest_paths(graphs, "the affected packets") if graphs else "No packet is affected."
        raise AssertionError(f"{claim}, but finds nothing new. {shown}")

    def assert_reaches(self, source: str, target: str, packet: str) -> None:
        """A copy of one packet from a host or port is certain to exit at `target`."""
        outcomes = self.verifier.trace(source, packet)
        if not any(outcome.certain for outcome in self._exiting(outcomes, target)):
            raise _trace_failure(f"{packet} from {source} should reach {target}", outcomes)

    def assert_never_reaches(self, source: str, target: str, packet: str) -> None:
        """No copy of one packet from a host or port can exit at `target`, nor has an unknown fate."""
        outcomes = self.verifier.trace(source, packet)
        unknown = [outcome for outcome in outcomes if outcome.fate is Fate.UNKNOWN]
        if shown := self._exiting(outcomes, target) or unknown:
            raise _trace_failure(f"{packet} from {source} should never reach {target}", shown)

    def _exiting(self, outcomes: Iterable[Outcome], target: str) -> list[Outcome]:
        place = place_of(target, self._topology)
        exits = (outcome for outcome in outcomes if outcome.fate is Fate.EXIT)
        return [one for one in exits if one.port is not None and Port(one.switch, one.port) in place]

    def _changes(self, text: str) -> list[Change]:
        if changes := list(_read(text, self._topology)):
            return changes
        raise InputError("there is no change in it", "changes")

    def _standing(self) -> tuple[Finding, ...]:
        self._checked(Verdict())
        return self.verifier.violations

    def _find_standing(
        self,
        verb: str,
        certain: bool,
        message: str,
        packets: PacketSet | str | None,
        path: Sequence[str] | None,
    ) -> Finding:
        claim = f"{self._name} should {verb}"
        if findings := self._standing():
            return _pick(claim, findings, certain, message, packets, path)
        with self.verifier.graphs() as graphs:
            raise AssertionError(f"{claim}, but it holds. {longest_paths(graphs, 'all packets')}")

    def _checked(self, verdict: Verdict) -> Verdict:
        if self.verifier.errors:
            findings = (*verdict.violations, *self.verifier.violations)
            raised = (finding.message for finding in findings if finding.message.startswith("undecided:"))
            raise AssertionError(f"{self._name} is {next(raised, 'undecided: it has raised an exception')}")
        return verdict


def _read(text: str, topology: Topology) -> Iterator[Change]:
    for number, line in enumerate(text.strip().splitlines(), 1):
        if line := line.partition("#")[0].strip():
            try:
                change = parse_change(line)
                if topology.switches and change.switch not in topology.switches:
                    hint = suggest(change.switch, topology.switches)
                    raise InputError(f'no switch is named "{change.switch}"{hint}')
            except InputError as error:
                raise error.at(f"line {number}") from None
            yield change


def _ports(topology: Topology, changes: Iterable[Change]) -> list[PortChange]:
    """A switch of which no port is known gets port 1, since rules that no packet can reach all pass."""
    numbers = topology_ports(topology)
    for change in changes:
        numbers[change.switch] |= named_ports(change)
    ports = (Port(switch, number) for switch in topology.switches for number in numbers[switch] or [1])
    return [PortChange(port, PortFlag.PRESENT) for port in ports]


def _pick(
    claim: str,
    findings: Sequence[Finding],
    certain: bool,
    message: str,
    packets: PacketSet | str | None,
    path: Sequence[str] | None,
) -> Finding:
    """The first finding that is as expected. The failure names the expectation that the last ones missed."""
    wanted = PacketSet(packets) if isinstance(packets, str) else packets
    tests: dict[str, Callable[[Finding], bool]] = {
        " for certain" if certain else "": lambda one: one.certain == certain,
        f' with "{message}" in the message': lambda one: message in one.message,
        f" for exactly {wanted}": lambda one: wanted is None or one.packets == wanted,
        f" on the path {', '.join(path or ())}": lambda one: (
            path is None or [hop.switch for hop in one.path] == list(path)
        ),
    }
    for expectation, test in tests.items():
        if not (passing := list(filter(test, findings))):
            raise _failure(f"{claim}{expectation}, but:", findings)
        findings = passing
    return findings[0]


def _quote(changes: Iterable[Change]) -> str:
    return " with ".join(f'"{change.switch} {change}"' for change in changes)


def _failure(heading: str, findings: Iterable[Finding]) -> AssertionError:
    return AssertionError("\n\n".join([heading, *map(describe, findings)]))


def _trace_failure(claim: str, outcomes: Iterable[Outcome]) -> AssertionError:
    return AssertionError(f"{claim}, but:\n\n{format_outcomes(outcomes)}")
