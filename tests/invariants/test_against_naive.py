"""Random changes, after each of which every invariant must agree with a reference that follows each packet.

VERIPROXY_SEED is the first seed, and VERIPROXY_NETWORKS the number of networks for each invariant.
"""

import os
from collections import Counter
from itertools import combinations, product

import pytest

from tests.verify.naive import rules as r
from tests.verify.naive import translate
from tests.verify.naive.generate import HOME, TAGS, Generator, Profile
from tests.verify.naive.network import State, Survey
from tests.verify.naive.pipeline import forward
from veriproxy import Policy, Port, Verifier
from veriproxy.model.topology import ReservedPort

FIRST_SEED = int(os.environ.get("VERIPROXY_SEED", "0"))
NETWORKS = int(os.environ.get("VERIPROXY_NETWORKS", "4"))
STEPS = 30
PROFILES = (  # all have rules of equal priority
    Profile("rewrites", rewrites=True),
    Profile("groups", tables=2, rewrites=True, action_sets=True, groups=True),
    Profile("vlans", address_bits=1, rewrites=True, vlans=True),
    Profile("prefixes", address_bits=3, prefixes_only=True),
)
TAGGED_PROFILES = (PROFILES[2], Profile("vlan-groups", address_bits=0, vlans=True, groups=True))
A, B, C = Port("s1", 4), Port("s2", 4), Port("s2", ReservedPort.LOCAL)  # no link ever ends at these
NO_PORT = 99
ODD = "ip,nw_dst=0.0.0.1/0.0.0.1"


def is_odd(packet):
    return packet.dl_type == r.IP and packet.nw_dst & 1


def entry_of(state):
    return Port(state.switch, state.in_port)


def exits(survey, states):
    return {end for state in states for choice in survey.choices[state] for end in choice.exits}


def delivered(survey, start, avoiding=()):
    """The ports where a copy may exit that has crossed none of those switches."""
    seen, todo = set(), [start]
    while todo:
        if (state := todo.pop()) not in seen and state.switch not in avoiding:
            seen.add(state)
            todo += survey.after[state]
    return {port for port, _ in exits(survey, seen)}


def sends_up(survey, state):
    results = forward(survey.network.switches[state.switch], state.in_port, state.packet, 1)
    return any(port == ReservedPort.CONTROLLER for result in results for port, _ in result.copies)


def may_fail(survey, start, wanted):
    """Whether the switches can choose so that no copy exits where it is wanted or reaches the controller."""
    bad = survey.reach(start)

    def fails(state):
        results = forward(survey.network.switches[state.switch], state.in_port, state.packet, 1)
        choices = (
            survey._follow(state.switch, result, state.crossed_a_link)
            for result in results
            if all(port != ReservedPort.CONTROLLER for port, _ in result.copies)
        )
        return any(
            not any(wanted(port) for port, _ in one.exits) and all(to in bad for _, to in one.onward)
            for one in choices
        )

    while (kept := set(filter(fails, bad))) != bad:
        bad = kept
    return start in bad


def too_long(survey, start):
    states = {start}
    for _ in range(2):
        states = {following for state in states for following in survey.after[state]}
    return any(delivered(survey, state) for state in states)


def leaves_vlan(survey, start):
    def vlans(port):
        return {A: {1}, B: {1, 2}, C: {2}}.get(port, set())

    def vid(packet):
        return {packet.tags[0] & 0xFFF} if packet.tags else set()

    own = vlans(entry_of(start))
    own = (own & vid(start.packet)) or own
    return any(
        (own or vlans(port)) and (not own & vlans(port) or vid(packet) & vlans(port) - own)
        for port, packet in exits(survey, survey.reach(start))
    )


def by_entry(breaks):
    return lambda survey, _: {(entry_of(s), s.packet) for s in survey.entries if breaks(survey, s)}


def unreached(survey, packets):
    """Packets can't enter at a port that is down, so they don't arrive."""
    if A not in survey.network.edge_ports:
        return {(A, packet) for packet in packets if is_odd(packet)}
    starts = (start for start in survey.entries if entry_of(start) == A and is_odd(start.packet))
    return {(A, s.packet) for s in starts if may_fail(survey, s, lambda port: port.switch == "s2")}


def breaks_list(survey, start):
    """Odd addresses must get to s2, other IPv4 must not, and the rest is excepted."""
    if is_odd(start.packet):
        return may_fail(survey, start, lambda port: port.switch == "s2")
    return start.packet.dl_type == r.IP and any(port.switch == "s2" for port in delivered(survey, start))


def inconsistent(survey, packets):
    def ends(switch, packet):
        todo = [start := State(switch, NO_PORT, packet, False)]
        while todo:
            if (state := todo.pop()) not in survey.choices:
                survey.choices[state] = survey._choices(state)
                survey.after[state] = {following for _, following in survey.steps(state)}
                todo += survey.after[state]
        up = any(sends_up(survey, state) for state in survey.reach(start))
        return delivered(survey, start), up, may_fail(survey, start, bool)

    differing = [packet for packet in packets if ends("s1", packet) != ends("s2", packet)]
    return {(Port(switch, ReservedPort.CONTROLLER), p) for p in differing for switch in ("s1", "s2")}


ON_PACKETS = {
    "isolation": (
        {"from": "s1", "to": str(B), "match": ODD},
        by_entry(lambda survey, s: s.switch == "s1" and is_odd(s.packet) and B in delivered(survey, s)),
    ),
    "reachability": ({"from": str(A), "to": "s2", "match": ODD}, unreached),
    "waypoint": (
        {"from": ["s1", "s2"], "to": "s2", "through": ["s1", "s2"], "except": [ODD]},
        by_entry(
            lambda survey, s: (
                s.switch in ("s1", "s2")
                and not is_odd(s.packet)
                and any(port.switch == "s2" for port in delivered(survey, s, ["s1"]))
            )
        ),
    ),
    "k_monitor": ({"monitors": ["s1"]}, by_entry(lambda survey, s: delivered(survey, s, ["s1"]))),
    "path_length": ({"limit": 2}, by_entry(too_long)),
    "acl": (
        {"rules": [{"permit": ODD}, {"deny": "ip"}], "default": "permit", "to": "s1"},
        by_entry(
            lambda survey, s: (
                s.packet.dl_type == r.IP
                and not is_odd(s.packet)
                and any(port.switch == "s1" for port in delivered(survey, s))
            )
        ),
    ),
    "acl-deliver": (
        {"rules": [{"permit": ODD}], "deliver": True, "match": "ip", "to": "s2"},
        by_entry(breaks_list),
    ),
    "vlan_isolation": ({"vlans": {1: [str(A), str(B)], 2: [str(B), str(C)]}}, by_entry(leaves_vlan)),
    "consistency": ({"switches": ["s1", "s2"]}, inconsistent),
}


class EdgeGenerator(Generator):
    """Sends more packets to the ports that the policies name."""

    def network(self):
        return super().network().after(*(r.PortEdit(port, translate.PortFlag.PRESENT) for port in (A, B, C)))

    def port(self):
        return 4 if self.chance(0.25) else super().port()


def duel(check, options, expected, found=None):
    """A change is blocked, or alarmed at, exactly when it adds to `expected(before, after, profile)`."""
    tally = Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + NETWORKS):
        profiles = TAGGED_PROFILES if check == "vlan_isolation" else PROFILES
        profile, blocks = profiles[seed % len(profiles)], (seed + seed // 4) % 2 == 1
        generator = EdgeGenerator(profile, seed)
        network = generator.network()
        policy = Policy(check, action="block" if blocks else "alarm", options=options)
        verifier = Verifier(translate.topology(network), [policy])
        verifier.load(translate.state(network))
        standing = expected(network, network, profile)
        for step in range(STEPS):
            edits = generator.transaction(network)
            after, force = network.after(*edits), generator.chance(0.3)
            changes = [translate.change(edit) for edit in edits]
            state = [*sorted(map(str, network.links)), *(f"{c.switch} {c}" for c in translate.state(network))]
            story = "\n".join(
                [f"seed {seed}, step {step}", *state, "then", *(f"{c.switch} {c}" for c in changes)]
            )
            wanted = expected(network, after, profile)
            verdict = verifier.apply(*changes, force=force)
            reported = verdict.violations + verifier.settle().violations
            adds = bool(wanted - standing if found else wanted)
            assert verifier.errors == {}, reported
            assert any(finding.certain for finding in reported) == adds, story
            assert verdict.blocked == (adds and blocks and not force), story
            if not verdict.blocked:
                network, standing = after, wanted
            if found:
                assert found(verifier, profile) == standing, story
            tally.update({"added": adds, "blocked": verdict.blocked, "passed": not adds})
    assert FIRST_SEED or NETWORKS < 4 or min(tally.values()) > 0, f"the generator is too tame: {tally}"


@pytest.mark.parametrize("case", ON_PACKETS)
def test_standing_pairs_equal_the_references(case):
    check, (options, pairs) = case.partition("-")[0], ON_PACKETS[case]

    def found(verifier, profile):
        sets = verifier._pairs(check).items()
        return {(key, p) for key, packets in sets for p in profile.packets if translate.packet(p) in packets}

    duel(
        check,
        options,
        lambda _, after, profile: pairs(Survey(after, profile.packets), profile.packets),
        found,
    )


def test_a_next_hop_changes_exactly_when_the_references_does():
    def outputs(survey, start):
        found = {}
        for state in survey.reach(start):
            results = forward(survey.network.switches[state.switch], state.in_port, state.packet, 1)
            ports = {port for result in results for port, _ in result.copies} - {ReservedPort.CONTROLLER}
            found.setdefault((state.switch, state.in_port), set()).update(ports)
        return found

    def changed(before, after, profile):
        old, new = Survey(before, profile.packets), Survey(after, profile.packets)
        both = ((s, outputs(old, s), outputs(new, s)) for s in set(old.entries) & set(new.entries))
        return {s for s, was, now in both if any(was[at] and was[at] != now[at] for at in was.keys() & now)}

    duel("next_hop_change", {}, changed)


def headers(flow, profile):
    """Those that a rule matches, of one for each class that rules can tell apart."""
    low = range(1 << profile.address_bits)
    space = {
        "in_port": (1, 2, 3, 4),
        "dl_type": (r.IP, 0x88B5),
        "nw_dst": [base | bits for base in (HOME, 0) for bits in low],
        "dl_src": (0, 1),
        "metadata": range(4),
        "vlan_tci": (0, *TAGS[::2]),
    }
    for test in flow.pattern:
        space[test.field] = [value for value in space[test.field] if value & test.mask == test.value]
    return set(product(*space.values()))


def name(switch, flow):
    return switch, flow.table, translate.rule(flow).selector


def conflicts(switch, flows, _):
    return {
        frozenset((name(switch, a), name(switch, b)))
        for a, b in combinations(flows, 2)
        if (a.table, a.priority) == (b.table, b.priority)
        and r.overlap(a.pattern, b.pattern)
        and translate.rule(a).actions != translate.rule(b).actions
    }


def hidden(switch, flows, profile):
    matched = {flow: headers(flow, profile) for flow in flows}
    return {
        frozenset([name(switch, flow)])
        for flow in flows
        if not matched[flow].difference(
            *(matched[f] for f in flows if f.table == flow.table and f.priority > flow.priority)
        )
    }


def strays(switch, flows, _):
    """The slice is the odd addresses, and belongs to the cookies 1 and 2."""

    def stays(flow):
        odd = any(test.field == "nw_dst" and test.value & 1 for test in flow.pattern)
        if not odd:
            return False
        written = [a for action in flow.actions if isinstance(action, r.WriteActions) for a in action.actions]
        for action in [*flow.actions, *written, *[r.Goto(0)] * bool(written)]:
            if isinstance(action, r.SetField) and action.field == "nw_dst" and action.mask & 1:
                odd = action.value & 1
            elif (
                not odd
                and isinstance(action, r.Output | r.ToGroup | r.Goto)
                and not any(action is a for a in written)
            ):
                return False
        return True

    return {frozenset([name(switch, flow)]) for flow in flows if flow.cookie in (1, 2) and not stays(flow)}


ON_RULES = {
    "overlap": ({}, conflicts, 2),
    "shadowed": ({}, hidden, 1),
    "slice": ({"cookies": [1, 2], "within": ODD}, strays, 1),
}


@pytest.mark.parametrize("check", ON_RULES)
def test_the_rules_at_fault_equal_the_references(check):
    options, faults, count = ON_RULES[check]

    def expected(_, after, profile):
        return {one for name, switch in after.switches.items() for one in faults(name, switch.flows, profile)}

    def found(verifier, _):
        hops = (finding.path[0] for finding in verifier.violations)
        return {frozenset((hop.switch, one.table, one.selector) for one in hop.rules[:count]) for hop in hops}

    duel(check, options, expected, found)
