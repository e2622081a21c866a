"""Random changes, after each of which the engine must agree with a reference that follows every packet.

VERIPROXY_SEED is the first seed, and VERIPROXY_NETWORKS the number of networks for each profile.
"""

import os
from collections import Counter
from dataclasses import replace

import pytest

from tests.verify.naive import translate
from tests.verify.naive.generate import Generator, Profile
from tests.verify.naive.network import Network, State, Survey
from tests.verify.naive.rules import Edit, LinkEdit, PortEdit
from veriproxy.model.packets import PacketSet
from veriproxy.model.records import pack
from veriproxy.model.topology import Port
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

FIRST_SEED = int(os.environ.get("VERIPROXY_SEED", "0"))
NETWORKS = int(os.environ.get("VERIPROXY_NETWORKS", "2"))
STEPS = 60
CHECKS = ("loop", "blackhole")
# Profiles start at different places in this, so that a few networks of each still cover it all.
BLOCKING = ({"loop", "blackhole"}, set(), {"loop"}, {"blackhole"})
PROFILES = (
    Profile("routes", address_bits=4, prefixes_only=True, distinct_priorities=True),
    Profile("prefixes", address_bits=3, prefixes_only=True),
    Profile("masks", address_bits=3),
    Profile("rewrites", rewrites=True),
    Profile("tables", tables=3, rewrites=True, action_sets=True),
    Profile("vlans", address_bits=1, tables=2, rewrites=True, vlans=True),
    Profile("groups", tables=3, rewrites=True, action_sets=True, groups=True, resubmit=True),
    Profile("stacks", address_bits=0, tables=2, vlans=True, stacking=True),
    Profile("two-tags", address_bits=0, tables=2, vlans=True, stacking=True, vlan_limit=2),
)


class Expected:
    """The reference's pairs for one network, within the profile's packets."""

    def __init__(self, network: Network, profile: Profile) -> None:
        self.network = network
        self.survey = survey = Survey(network, profile.packets)
        space = set(profile.packets)
        self.pairs = {
            "loop": {pair for pair in survey.loops if pair[1] in space},
            "blackhole": survey.blackholes,
        }
        # With more tags on a cycle than a switch can see, a loop can be named by several of its headers.
        self.is_exact = not survey.too_deep and len(self.pairs["loop"]) == len(survey.loops)


class Duel:
    """One Verifier and the reference, fed the same changes."""

    def __init__(self, profile: Profile, seed: int, tally: Counter[str]) -> None:
        self.profile, self.tally = profile, tally
        self.generator = Generator(profile, seed)
        self.blocking = BLOCKING[(seed + 2 * PROFILES.index(profile)) % len(BLOCKING)]
        self.members: dict[PacketSet, list] = {}
        self.now = self.settled = Expected(self.generator.network(), profile)
        self.verifier = self.loaded()
        self.history: list[str] = []

    def loaded(self) -> Verifier:
        policies = [
            Policy(c, action=Response.BLOCK if c in self.blocking else Response.ALARM) for c in CHECKS
        ]
        verifier = Verifier(translate.topology(self.now.network), policies)
        assert not verifier.load(translate.state(self.now.network)).blocked
        return verifier

    def story(self) -> str:
        links = sorted(f"{link.source}>{link.target}" for link in self.now.network.links)
        state = [f"{change.switch} {change}" for change in translate.state(self.now.network)]
        return "\n".join([" ".join(links), *state, *self.history])

    def step(self) -> None:
        chance = self.generator.chance
        edits = self.generator.transaction(self.now.network)
        after = Expected(self.now.network.after(*edits), self.profile)
        happened = chance(0.6 if isinstance(edits[0], PortEdit | LinkEdit) else 0.1)
        way = "force" if happened else "what if" if chance(0.1) else "apply"
        verdict = self.send(way, edits)

        immediate = {"loop", *self.blocking}
        adds = {check for check in immediate if after.pairs[check] - self.now.pairs[check]}
        if after.is_exact and self.now.is_exact:
            assert verdict.blocked == (way != "force" and bool(adds & self.blocking))
            reported = {finding.invariant for finding in verdict.violations}
            if verdict.blocked:
                assert reported & self.blocking and reported & immediate <= adds
            else:
                assert reported & immediate == adds
        for finding in verdict.violations:
            self.check_example(finding, after.network)
        self.tally.update([*adds, "step", *["blocked"] * verdict.blocked, *["loose"] * (not after.is_exact)])

        if way != "what if" and not verdict.blocked:
            self.now = after
        self.check_tables(self.verifier)
        for check in immediate:
            self.check_pairs(self.verifier, check)
        if chance(0.4):
            self.settle()

    def send(self, way: str, edits: list[Edit]) -> Verdict:
        changes = [translate.change(edit) for edit in edits]
        self.history = [f"last, {way}:", *(f"  {change.switch} {change}" for change in changes)]
        if way == "what if":
            return self.verifier.what_if(*changes)
        if way == "apply" and len(changes) == 1 and self.generator.chance(0.5):
            verdicts = self.verifier._apply_records(pack(changes[0], self.verifier._switch_id))
            return verdicts[0] if verdicts else Verdict()
        return self.verifier.apply(*changes, force=way == "force")

    def settle(self) -> None:
        self.history.append("settle")
        verdict = self.verifier.settle()
        assert not verdict.blocked and not self.verifier.pending
        if "blackhole" not in self.blocking and self.now.is_exact and self.settled.is_exact:
            adds = bool(self.now.pairs["blackhole"] - self.settled.pairs["blackhole"])
            assert any(finding.invariant == "blackhole" for finding in verdict.violations) == adds
            self.tally["blackhole"] += adds
        self.settled = self.now
        self.check_violations(self.verifier)

    def check_tables(self, verifier: Verifier) -> None:
        for name, switch in self.now.network.switches.items():
            rules = Counter(replace(rule, flags=0) for rule in verifier.rules(name))
            assert rules == Counter(map(translate.rule, switch.flows))
            assert Counter(verifier.groups(name)) == Counter(map(translate.group, switch.groups.values()))
            assert verifier.ports(name) == switch.ports

    def within(self, packets: PacketSet) -> list:
        if packets not in self.members:
            self.members[packets] = [p for p in self.profile.packets if translate.packet(p) in packets]
        return self.members[packets]

    def pairs(self, verifier: Verifier, check: str, certain: bool = True) -> set:
        sets = verifier._pairs(check, certain=certain)
        if self.now.is_exact:
            assert all(self.within(packets) for packets in sets.values() if packets), (
                "pairs outside the space"
            )
        return {(key, packet) for key, packets in sets.items() for packet in self.within(packets)}

    def check_pairs(self, verifier: Verifier, check: str) -> None:
        found, wanted, survey = self.pairs(verifier, check), self.now.pairs[check], self.now.survey
        if self.now.is_exact:
            assert not found - wanted, f"extra {check}: {min(found - wanted)}"
            assert not wanted - found, f"missing {check}: {min(wanted - found)}"
            assert not self.pairs(verifier, check, certain=False) - found
        elif check == "blackhole":
            assert all(State(p.switch, p.number, h, False) in survey.too_deep for p, h in found ^ wanted)
        else:
            assert not wanted - found
            endless = survey.endless | survey.too_deep
            assert all(State(switch, port, packet) in endless for (switch, port, _), packet in found)

    def check_violations(self, verifier: Verifier) -> None:
        for check in CHECKS:
            self.check_pairs(verifier, check)
            findings = [finding for finding in verifier.violations if finding.invariant == check]
            if self.now.is_exact:
                assert bool(findings) == bool(self.now.pairs[check])
                assert all(finding.certain for finding in findings)
            if self.now.is_exact and check == "blackhole":
                named = {packet for finding in findings for packet in self.within(finding.packets)}
                assert named == {packet for _, packet in self.now.pairs[check]}
            for finding in findings:
                self.check_example(finding, self.now.network)

    def check_example(self, finding: Finding, network: Network) -> None:
        """The example, sent in at the first hop of the path, really does what the finding says."""
        if not finding.certain:
            return
        assert finding.example in finding.packets
        packet, first = translate.naive_packet(finding.example), finding.path[0]
        survey = Survey(network, [packet])
        state = State(first.switch, first.in_port, packet, crossed_a_link=finding.invariant == "loop")
        if finding.invariant == "loop":
            assert state in survey.endless | survey.too_deep, finding
        else:
            assert (
                Port(first.switch, first.in_port),
                packet,
            ) in survey.blackholes or state in survey.too_deep


@pytest.mark.parametrize("profile", PROFILES, ids=lambda profile: profile.name)
def test_violations_equal_the_references_after_each_change_and_undo(profile):
    tally = Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + NETWORKS):
        duel = Duel(profile, seed, tally)
        try:
            for _ in range(STEPS):
                duel.step()
            duel.settle()
            fresh = duel.loaded()
            duel.check_tables(fresh)
            duel.check_violations(fresh)
        except AssertionError as error:
            error.add_note(f"seed {seed}, blocking {duel.blocking}\n{duel.story()}")
            raise
    print(profile.name, dict(tally))
    if NETWORKS >= 2:
        assert all(tally[event] for event in ("loop", "blackhole", "blocked")), "the generator is too tame"
