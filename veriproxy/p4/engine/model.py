"""A P4 network in a Verifier."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import get_args

from veriproxy.errors import InputError
from veriproxy.formats.config import Config
from veriproxy.model.change import Command, FlowMod, Knowledge, KnowledgeChange
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import Topology
from veriproxy.p4.engine.blocks import blocks_for
from veriproxy.p4.engine.loader import Loader
from veriproxy.p4.engine.names import Names
from veriproxy.p4.engine.plan import Planner
from veriproxy.p4.engine.rules import Compiler
from veriproxy.p4.engine.spelling import spelt_finding
from veriproxy.p4.entries import Update
from veriproxy.p4.files import uncollected
from veriproxy.p4.switch import Edit, Switch
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.network import Network
from veriproxy.verify.options import blame, options_of
from veriproxy.verify.plugin import filter_of
from veriproxy.verify.policy import Policy
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

_BATCH = 8192  # records


def loader_for(network: Network, planner: Planner, switch: Switch) -> Loader | None:
    if switch.program is None:
        return None
    switch_id = network.ids[switch.name]
    ports = frozenset(number for number, _ in network.engine.ports(switch_id))
    linked = frozenset(
        link.source.number for link in network.topology.links if link.source.switch == switch.name
    )
    return Loader(
        switch, Compiler(blocks_for(planner.plans[switch.program], ports, linked, switch.cpu_port), switch_id)
    )


def batches(loader: Loader, records: Iterator[bytes]) -> Iterator[bytes]:
    """The records, and then those of the tables that they lead to."""
    while batch := b"".join(islice(records, _BATCH)):
        yield batch
    yield _take_static(loader)


def _has_packets(annotation: object) -> bool:
    return annotation is PacketSet or any(map(_has_packets, get_args(annotation)))


def _take_static(loader: Loader) -> bytes:
    records, loader.compiler.static = loader.compiler.static, []
    return b"".join(records)


class Model:
    def __init__(self, topology: Topology, config: Config, planner: Planner, names: Names) -> None:
        self._planner, self._names = planner, names
        catalogue = Catalogue(list(config.plugins))
        policies = [self._policy(one, catalogue) for one in config.policies]
        self.verifier = Verifier(topology, policies, plugins=config.plugins)
        self.verifier._network.observing = config.observe
        self._loaders: dict[str, Loader] = {}

    def _policy(self, policy: Policy, catalogue: Catalogue) -> Policy:
        with blame(policy, "check"):
            function = catalogue.find(policy.check)
            if filter_of(function).on_rules or policy.check == "vlan_isolation":
                raise InputError(
                    f"{policy.check_name} is about OpenFlow's rules or tags, and can't check a P4 network"
                )
            typed = [one.key for one in options_of(function) if _has_packets(one.annotation)]
        options = dict(policy.options)
        for key in options.keys() & {"match", "except", *typed}:
            with blame(policy, key):
                options[key] = self._option(options[key])
        return replace(policy, options=options)

    def _option(self, value: object) -> object:
        if isinstance(value, Mapping):
            return {key: self._option(one) for key, one in value.items()}
        if isinstance(value, list | tuple):
            return [self._option(one) for one in value]
        if isinstance(value, str):
            return self._names.packets(value)
        return value

    def load(self, switches: Collection[Switch], causes: Mapping[str, str]) -> Verdict:
        """Replaces all that the engine has of these switches, and checks the whole network."""
        try:
            with uncollected():
                return self.spelt(self.verifier._load_records(self._records(switches, causes)))
        finally:
            for cached in (one for plan in self._planner.plans.values() for one in plan.cache.values()):
                cached.clear()

    def _records(self, switches: Collection[Switch], causes: Mapping[str, str]) -> Iterator[bytes]:
        network = self.verifier._network
        for switch in switches:
            name, loader = switch.name, loader_for(network, self._planner, switch)
            unknown = Knowledge.UNCERTAIN if causes.get(name) else Knowledge.UNSEEN
            known = KnowledgeChange(name, Knowledge.KNOWN if loader else unknown, causes.get(name, ""))
            self.verifier._note_doubts([known])
            yield network.pack([FlowMod(name, Command.DELETE, Rule(table=ALL_TABLES)), known])
            self._loaders.pop(name, None)
            if loader:
                self._loaders[name] = loader
                try:
                    yield from batches(loader, loader.load())
                except InputError as error:
                    raise error.at(name) from None
            else:
                yield network.pack([FlowMod(name, Command.ADD, Rule())])

    def judge(
        self, switch: Switch, updates: Sequence[Update], edits: Sequence[Edit], force: bool, keep: bool
    ) -> Verdict:
        """Of edits that the switch has had. The caller undoes them unless they are kept."""
        loader, committed = self._loaders.get(switch.name), False
        if loader is None:
            return Verdict()
        try:
            records = b"".join(loader.change(edits))
            if static := _take_static(loader):  # no rule leads to these yet
                self.verifier._engine.begin(static)
                self.verifier._engine.end(True)
            verdict = self.verifier._transact(records, (), force, keep, None)
            committed = keep and not verdict.blocked
            blamed: dict[object, Update] = {
                item: update for update, edit in zip(updates, edits, strict=True) for item in edit
            }
            return self.spelt(verdict, blamed)
        finally:
            loader.end(committed)

    def spelt(self, verdict: Verdict, updates: Mapping[object, Update] = {}) -> Verdict:
        violations, resolved = (self.findings(one, updates) for one in (verdict.violations, verdict.resolved))
        return Verdict(verdict.blocked, violations, resolved)

    def findings(
        self, findings: Iterable[Finding], updates: Mapping[object, Update] = {}
    ) -> tuple[Finding, ...]:
        return tuple(spelt_finding(self._names, one, self._loaders, updates) for one in findings)
