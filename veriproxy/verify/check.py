"""A policy, bound to its invariant and to a network."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

from veriproxy._native import Set
from veriproxy.errors import InputError
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port, ReservedPort, Topology
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.network import Network
from veriproxy.verify.options import arguments_for, blame, options_of, scope_of, values_in
from veriproxy.verify.places import Place, Switches, starts_of
from veriproxy.verify.plugin import Function, filter_of, option_parameters, parts_of
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.survey import WAKING, View
from veriproxy.verify.verdict import Fate

_Yielded = TypeVar("_Yielded")


class Check:
    """One function of a policy, with its arguments."""

    def __init__(
        self, network: Network, policy: Policy, function: Function, arguments: Mapping[str, object]
    ) -> None:
        self.function = function
        self._arguments = {one.name: arguments[one.name] for one in option_parameters(function)}
        self.network = network
        self.policy = policy
        self.name = policy.name or policy.check_name
        self.filter = filter_of(self.function)
        self.scope = scope_of(self.function, policy, self._arguments)._set
        self.settles = self.filter.settle and policy.action == Response.ALARM
        self._exits = self._ports(self.filter.exits)
        self.view = View(Fate.EXIT if self._exits else self.filter.fate, self._ports(self.filter.enters))

    def named_ports(self) -> Iterator[tuple[Port, str]]:
        """Each with the option that names it."""
        for option in options_of(self.function):
            for place in values_in(self._arguments[option.parameter], Place):
                yield from ((port, option.key) for port in sorted(place.ports))

    def entry_switches(self) -> list[str]:
        """Those that it names as a whole, for packets to enter at."""
        return [port.switch for port in self.view.starts if port.number == ReservedPort.ANY]

    def watch(self) -> int:
        """Tells the engine what wakes it."""
        exits = [(self.network.ids[port.switch], port.number) for port in self._exits]
        suspicion = WAKING.get(self.view.fate, 0) if self.view.fate else 0
        return self.network.engine.add_watch(
            self.scope.bound(), suspicion, self.settles, self.filter.on_rules, exits
        )

    def call(self, kind: type[_Yielded], *subjects: object) -> list[_Yielded]:
        """All that the invariant yields."""
        self.network.calling = True
        try:
            found = self.function(*subjects, **self._arguments)
            violations = [] if found is None else list(found) if _is_many(found) else [found]
        finally:
            self.network.calling = False
        for violation in violations:
            if not isinstance(violation, kind):
                raise TypeError(f"{self.policy.check_name} must yield {kind.__name__}s, not {violation!r}")
        return violations

    def is_like(self, other: "Check") -> bool:
        """Whether it is the same part of the same policy, perhaps in another Verifier."""
        return self.policy == other.policy and self.function.__name__ == other.function.__name__

    def succeeds(self, earlier: "Check") -> bool:
        """Whether it is what a reload has made of another, whose standing violations are then its own."""

        def identity(check: Check) -> tuple[object, ...]:
            kind = (check.function.__name__, check.filter.on_rules, check.filter.transient)
            return check.name, check.policy.check_name, check.policy.options, kind

        return identity(self) == identity(earlier)

    def finds_the_same_as(self, earlier: "Check") -> bool:
        """Whether a ledger that is up to date for the one that it succeeds is so for this one."""
        same_code = self.function is earlier.function and self.settles == earlier.settles
        return same_code and self.scope == earlier.scope and self._arguments == earlier._arguments

    def example(self, headers: Set) -> Match:
        return PacketSet._of_valid(headers).example(ttl_matters=self.network.engine.uses_ttl)

    def _ports(self, parameter: str | None) -> list[Port]:
        value = self._arguments[parameter] if parameter else None
        if value is None:
            return []
        if not isinstance(value, Place | Switches):
            with blame(self.policy, "check"):
                raise InputError(
                    f'the parameter "{parameter}" of {self.policy.check_name} must be annotated as a Place'
                )
        if parameter == self.filter.exits and isinstance(value, Switches):
            return [Port(switch, ReservedPort.ANY) for switch in value]
        return starts_of(value)


def checks_of(
    network: Network, policy: Policy, catalogue: Catalogue, topology: Topology | None = None
) -> list[Check]:
    """Those that have packets to check. A mistake in the policy is refused here, at the start."""
    with blame(policy, "check"):
        function = catalogue.find(policy.check)
    arguments = arguments_for(function, policy, topology or network.topology)
    parts = [Check(network, policy, part, arguments) for part in parts_of(function)]
    if not any(part.scope for part in parts):
        with blame(policy):
            raise InputError("its match and exceptions leave no packet to check")
    return [part for part in parts if part.scope]


def _is_many(found: object) -> bool:
    return hasattr(found, "__iter__") and not isinstance(found, str)
