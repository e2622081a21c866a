"""Histories against the model, with cards that are made by hand and a clock that the test moves."""

from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest

from tests.audit.network import udp
from veriproxy.audit.compare import Comparison
from veriproxy.audit.expectation import Expectations
from veriproxy.audit.faults import Faults
from veriproxy.audit.history import fingerprint, visits
from veriproxy.audit.marks import tags
from veriproxy.audit.marks.cards import Card, Kind, is_card, read_card, without_state
from veriproxy.audit.marks.instruments import Instruments, Sight
from veriproxy.audit.marks.shares import Shares
from veriproxy.audit.suspicion import STREAK, Suspicions
from veriproxy.model.fields import FIELDS
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Link, Port, ReservedPort, Topology
from veriproxy.verify.fault import FaultKind
from veriproxy.verify.verifier import Verifier

NAMES = ("s1", "s2", "s3")
ON = "ip,actions=output:2"
FRAME = udp("10.0.0.1")
NOW = 100.0


def line(**rules):
    """Three switches in a row, each of which sends from port 1 to port 2 unless it is given other rules."""
    ends = [(Port(one, 2), Port(other, 1)) for one, other in (NAMES[:2], NAMES[1:])]
    links = tuple(Link(*pair) for one, other in ends for pair in ((one, other), (other, one)))
    verifier = Verifier(Topology(dict.fromkeys(NAMES), links), [])
    verifier.load(["s1 port 1 up", "s3 port 2 up"])
    verifier.load(f"{name} add {rule}" for name in NAMES for rule in rules.get(name, [ON]))
    return verifier


def sight(**changes):
    each = {"unmarked": frozenset(), "marked_since": 0.0, "steady_since": 0.0, "heard_until": 1e9}
    return Sight(
        **{key: dict.fromkeys(NAMES, value) for key, value in each.items()} | {"chosen": Match()} | changes
    )


def hop(switch, *rules, frame=FRAME, in_port=1, beside=0):
    """A visit's cards. None stands for a rule without a tag."""
    cards, previous = [Card(switch, in_port, Kind.ARRIVED, 0, 0, 0, False, frame, beside)], 0
    for rule in rules:
        key, deed = tags.identity_of(Rule.parse(rule)) if rule else (0, 0)
        cards.append(
            cards[0]._replace(
                kind=Kind.RULE if rule else Kind.UNMARKED, key=key, deed=deed, previous=previous
            )
        )
        previous = deed
    return cards


def compare(verifier, cards, seeing=None, old=None, time=NOW):
    past = SimpleNamespace(changed=lambda *_: bool(old), engines=lambda *_: [old._engine])
    return Comparison(Expectations(verifier, past), seeing or sight(), visits(cards), time)


def verdicts(*arguments, **options):
    return [(one.kind, one.suspects, one.firm) for one in compare(*arguments, **options).deviations]


WHOLE = [card for name in NAMES for card in hop(name, ON)]


def test_a_fingerprint_outlasts_rewrites_and_tells_packets_apart():
    rewritten = udp("10.1.1.1", "10.2.2.2", 9, mac=bytes(6), source_port=1)
    tagged = rewritten[:12] + bytes.fromhex("8100 0005 8847 00064140") + rewritten[14:] + bytes(4)
    assert (
        fingerprint(FRAME)
        == fingerprint(rewritten)
        == fingerprint(tagged)
        != fingerprint(udp("10.0.0.1", serial=1))
    )


def under(layers):
    return FRAME[:12] + bytes.fromhex(layers) + FRAME[14:]


@pytest.mark.parametrize(
    ("push", "pop", "plain", "wrapped"),
    [
        (
            "push_vlan:0x8100,mod_vlan_vid:5",
            "pop_vlan",
            under("8100 0009 0800"),
            under("8100 0005 8100 0009 0800"),
        ),
        ("push_mpls:0x8847", "pop_mpls:0x0800", FRAME, under("8847 00000140")),
        ("push_mpls:0x8847", "pop_mpls:0x0800,goto_table:1", FRAME, under("8847 00000140")),
    ],
)
def test_what_a_label_or_a_second_tag_hides_from_the_next_switch_is_no_rewrite(push, pop, plain, wrapped):
    first = f"ip,actions={push},output:2"
    second = [f"{'mpls' if 'mpls' in pop else 'dl_vlan=5'},actions={pop}{',output:2' * ('goto' not in pop)}"]
    second += ["table=1,ip,nw_dst=10.0.0.1,actions=output:2"] * ("goto" in pop)
    model = line(s1=[first], s2=second)

    def history(between):
        return hop("s1", first, frame=plain) + hop("s2", *second, frame=between) + hop("s3", ON, frame=plain)

    assert not verdicts(model, history(wrapped))
    other = wrapped[:15] + b"\x77" + wrapped[16:]  # in the outer tag or label
    assert (FaultKind.WRONG_REWRITE, ("s1",), False) in verdicts(model, history(other))


def test_no_loss_of_postcards_is_firm_evidence():
    for kept in range(1 << len(WHOLE)):
        cards = [card for index, card in enumerate(WHOLE) if kept >> index & 1]
        assert not any(firm for *_, firm in verdicts(line(), cards))
    assert len(compare(line(), WHOLE).sound) == 3


def test_silence_names_the_pair_unless_the_next_switch_could_not_have_been_heard():
    cards = WHOLE[:4]
    assert verdicts(line(), cards) == [(FaultKind.UNEXPECTED_TOTAL_DROP, ("s2", "s3"), False)]
    assert not verdicts(line(), cards, sight(heard_until=dict.fromkeys(NAMES, NOW - 1)))
    assert not verdicts(line(), cards, sight(steady_since=dict.fromkeys(NAMES, NOW)))
    assert not verdicts(line(s3=["priority=65535,actions=drop"]), cards)
    for rule in "ip,actions=mod_nw_dst:10.0.0.2,output:2", "ip,actions=meter:1,output:2":
        cards = hop("s1", ON) + hop("s2", rule)
        assert not verdicts(line(s2=[rule]), cards, sight(chosen=Match.parse("ip,nw_dst=10.0.0.1")))


def test_a_switch_whose_postcards_are_lost_is_still_suspected_of_what_shows_behind_it():
    cards = hop("s1", ON) + hop("s3", ON)
    assert verdicts(line(s2=["actions=drop"]), cards) == [
        (FaultKind.TOTAL_UNEXPECTED_FORWARDING, ("s1", "s2"), False)
    ]


def test_a_foreign_rule_shows_in_a_later_table_and_a_miss_that_the_model_has_does_not():
    first, second = "actions=goto_table:1", "table=1,ip,actions=output:2"
    assert not verdicts(line(s3=[first, second]), hop("s3", first, second))
    assert verdicts(line(s3=[first, second]), hop("s3", first, None)) == [
        (FaultKind.WRONG_RULE, ("s3",), True)
    ]
    assert not verdicts(line(s3=[first]), hop("s3", first, None))
    assert verdicts(line(s3=[first]), hop("s3", first, second)) == [(FaultKind.WRONG_RULE, ("s3",), True)]
    early = "actions=output:2,goto_table:1"
    assert not verdicts(
        line(s3=[early, "table=1,actions=note:00"]), hop("s3", early, "table=1,actions=note:00")
    )


def test_evidence_that_races_with_a_change_must_fit_neither_model():
    old, new = line(), line(s2=["ip,actions=drop"])
    dropped = hop("s1", ON) + hop("s2", "ip,actions=drop")
    assert verdicts(new, WHOLE) == [(FaultKind.TOTAL_UNEXPECTED_FORWARDING, ("s2",), True)]
    assert not verdicts(new, WHOLE, old=old)
    assert not verdicts(new, dropped, old=old)
    assert not verdicts(new, WHOLE + dropped, old=old)
    assert verdicts(new, hop("s2", None), old=old) == [(FaultKind.WRONG_RULE, ("s2",), True)]


def test_what_the_model_cannot_know_is_no_fault():
    assert not verdicts(
        line(s2=["ip,actions=ct(table=1)", "table=1,ct_state=+est,actions=drop"]), hop("s2", None)
    )
    assert not verdicts(line(), hop("s1", ON, in_port=ReservedPort.CONTROLLER) + WHOLE[2:])
    assert not verdicts(line(), hop("s3", None, frame=FRAME[:20]))
    untagged = dict.fromkeys(NAMES, frozenset([tags.identity_of(Rule.parse(ON))[0]]))
    assert not verdicts(line(), hop("s3", None), sight(unmarked=untagged))


def test_tunnel_fields_count():
    rule = "tun_id=5,actions=output:2"
    cards = hop("s3", rule, beside=5 << FIELDS["tun_id"].shift)
    assert len(compare(line(s3=[rule]), cards).sound) == 1


def test_loss_is_a_fault_only_when_it_repeats_with_nothing_getting_through():
    verifier = line()
    faults = Faults(verifier, SimpleNamespace(fault=lambda *_, **__: None))
    suspicions, random = Suspicions(faults, "postcards"), Random(1)
    lost, whole = compare(verifier, WHOLE[:4]), compare(verifier, WHOLE)
    for step in range(20_000):
        suspicions.take(lost if random.random() < 0.1 else whole, step)
    suspicions.take(whole, 20_000)
    for _ in range(100):  # one burst
        suspicions.take(lost, 20_001)
    suspicions.take(whole, 20_002)
    assert not faults.found
    for step in range(STREAK):
        assert not faults.standing
        suspicions.take(lost, 30_000 + step)
    assert [one.fault.switches for one in faults.standing.values()] == [("s2", "s3")]
    suspicions.take(whole, 40_000)
    assert not faults.standing


def packet_in(fields, frame=FRAME):
    match = b"\0\1" + (12 + len(fields)).to_bytes(2) + bytes.fromhex("80000004 00000001") + fields
    body = (
        b"\xff" * 4 + b"\0\x3c\1\xfd" + tags.COOKIE.to_bytes(8) + match + bytes(-len(match) % 8 + 2) + frame
    )
    return b"\4\x0a" + (8 + len(body)).to_bytes(2) + bytes(4) + body


ARRIVAL = bytes.fromhex("00011a04 00000005 00011e04 00000002 80004c08 0000000000000009")


@pytest.mark.parametrize(
    ("message", "counted"),
    [
        (packet_in(ARRIVAL), None),
        (packet_in(b""), ("postcards", "malformed")),
        (packet_in(ARRIVAL, FRAME[:10]), ("postcards", "malformed")),
        (packet_in(ARRIVAL)[:30], ("postcards", "malformed")),
        (packet_in(bytes.fromhex("00011a04 00000007 00011e04 00050009")), ("probes", "foreign")),
    ],
)
def test_malformed_and_foreign_postcards_are_counted_and_dropped(message, counted):
    evidence, taken = Counter(), []
    instruments = Instruments(SimpleNamespace(clock=lambda: NOW), evidence)
    instruments.chosen, instruments.on_postcard = Match(), taken.append
    assert is_card(message)
    instruments.take_card(SimpleNamespace(shares=Shares(float)), read_card("s1", message))
    arrival = hop("s1", beside=9 << FIELDS["tun_id"].shift)
    assert (list(evidence), taken) == (([counted], []) if counted else ([], arrival))


def test_no_damage_to_a_postcard_raises_an_exception():
    random, verifier, read = Random(2), line(), 0
    for _ in range(2000):
        message = bytearray(packet_in(ARRIVAL)[: random.randrange(8, 140)])
        for _ in range(random.randrange(4)):
            message[random.randrange(len(message))] = random.choice([0, 4, 255, random.randrange(256)])
        is_card(bytes(message)), without_state(bytes(message))
        if found := read_card("s1", bytes(message)):
            read += 1
            fingerprint(found[0].data), compare(verifier, [found[0]])
    assert read > 100
