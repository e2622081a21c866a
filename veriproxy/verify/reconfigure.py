"""Gives a Verifier another topology and other policies, and keeps its rules and standing violations."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from veriproxy.model.change import (
    Change,
    Knowledge,
    KnowledgeChange,
    LinkChange,
    PortChange,
    parse_flow_mod,
    parse_group_mod,
)
from veriproxy.model.topology import Link, Port, PortFlag, Topology
from veriproxy.model.valid import EVERYTHING
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.check import Check, checks_of
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.ledger import Case, Ledger, Result
from veriproxy.verify.packet_ledger import PacketLedger
from veriproxy.verify.policy import Policy
from veriproxy.verify.rule_ledger import RuleLedger
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier

NOT_CONNECTED = "it hasn't connected yet"


class Reconfiguration:
    """Making one checks the policies, raises InputError for a mistake, and changes nothing.

    Then call `begin`, apply the changes that it returns with `force`, and call `finish`. In between, only the
    policies that stay exactly as they were are checked, so none sees a network that is half reconfigured.
    """

    def __init__(
        self, verifier: Verifier, topology: Topology, policies: Sequence[Policy], catalogue: Catalogue
    ) -> None:
        self._verifier = verifier
        self._network = network = verifier._network
        self._topology = topology
        self._checks = [one for policy in policies for one in checks_of(network, policy, catalogue, topology)]
        self._ledgers: list[Ledger] = []
        self._removed: list[Ledger] = []
        self._to_examine: list[Ledger] = []
        self._retired: list[str] = []

    def begin(
        self, renames: Mapping[str, str], retired: Collection[str], seen: Collection[str]
    ) -> list[Change]:
        """The changes that bring about the new links and switches.

        Args:
            renames: New names of switches, by the old.
            retired: The old names of the switches to forget.
            seen: The new names of the switches that have told of their own ports.
        """
        network, old = self._network, self._network.topology
        # The engine can't remove a switch. It is emptied, under a name that no configuration can give.
        tombs = {name: f"{name} (removed {network.ids[name]})" for name in retired}
        self._retired = list(tombs.values())
        names = {**renames, **tombs}
        network.rename(names)
        for ledger in self._verifier._ledgers if names else ():
            ledger.rename(lambda name: names.get(name, name))
        added = [name for name in self._topology.switches if name not in network.ids]
        for name in added:
            network.switch_id(name)
        network.topology = self._topology
        self._pair_ledgers(all_changed=bool(names))
        self._verifier._watch([ledger for ledger in self._ledgers if ledger not in self._to_examine])

        def renamed(port: Port) -> Port:
            return replace(port, switch=names.get(port.switch, port.switch))

        before = dict.fromkeys(Link(renamed(one.source), renamed(one.target), one.kind) for one in old.links)
        after = dict.fromkeys(self._topology.links)
        return [
            *(LinkChange(link, present=False) for link in before if link not in after),
            *(change for name in self._retired for change in self._emptying(name)),
            *(KnowledgeChange(name, Knowledge.UNSEEN, NOT_CONNECTED) for name in added if name not in seen),
            *self._assumed_ports(seen),
            *(LinkChange(link) for link in after if link not in before),
        ]

    def finish(self) -> Verdict:
        """What the new and the changed policies find, and what ends with the removed ones."""
        verifier = self._verifier
        for name in self._retired:
            del self._network.ids[name]
            self._network.doubts.pop(name, None)
        verifier._watch(self._ledgers)
        case = Case(EVERYTHING, Suspects(), verifier._ids, force=True)
        results = [Result(partial(list, ledger.reported())) for ledger in self._removed]
        results += [result for ledger in self._to_examine if (result := ledger.examine(case))]
        return verifier._commit(results)

    def _pair_ledgers(self, all_changed: bool) -> None:
        """A policy keeps its ledger, and so its violations' ids, even if its action or its code is new."""
        waiting: dict[str, list[Ledger]] = {}
        for ledger in self._verifier._ledgers:
            waiting.setdefault(ledger.check.name, []).append(ledger)
        for check in self._checks:
            named = waiting.get(check.name, [])
            if earlier := next((one for one in named if check.succeeds(one.check)), None):
                named.remove(earlier)
            ledger = earlier or _kind_of(check)(check)
            if all_changed or not earlier or not check.finds_the_same_as(earlier.check):
                self._to_examine.append(ledger)
            ledger.check = check
            self._ledgers.append(ledger)
        self._removed = [ledger for named in waiting.values() for ledger in named]

    def _emptying(self, switch: str) -> Iterator[Change]:
        yield parse_flow_mod(switch, "delete")
        yield parse_group_mod(switch, "delete")
        yield from (PortChange(Port(switch, one), PortFlag(0)) for one in self._verifier.ports(switch))
        yield KnowledgeChange(switch, Knowledge.KNOWN)

    def _assumed_ports(self, seen: Collection[str]) -> Iterator[Change]:
        """A switch that has never connected has the ports that the configuration names."""
        topology = self._topology
        named = {host.at for host in topology.hosts}
        named |= {end for link in topology.links for end in (link.source, link.target)}
        named |= {port for check in self._checks for port, _ in check.named_ports()}
        unseen = {name for name in topology.switches if name not in seen}
        present = {Port(name, number) for name in unseen for number in self._verifier.ports(name)}
        yield from (PortChange(port, PortFlag(0)) for port in sorted(present - named))
        yield from (
            PortChange(one, PortFlag.PRESENT) for one in sorted(named - present) if one.switch in unseen
        )


def _kind_of(check: Check) -> Callable[[Check], Ledger]:
    return RuleLedger if check.filter.on_rules else PacketLedger
