"""With uncertain switches, the screen and the pieces must find the same pairs as walking everything."""

import os
import random

import pytest

from tests.verify.naive import translate
from tests.verify.naive.generate import Generator
from tests.verify.test_against_naive import PROFILES
from tests.verify.test_large_tables import NAMES, Reference
from veriproxy import Fate, Policy, Verifier, invariant
from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.model.records import pack
from veriproxy.verify import check, graph, survey
from veriproxy.verify.steps import End

SEEDS = range(int(os.environ.get("VERIPROXY_NETWORKS", "1")))
KNOWLEDGE = [Knowledge.KNOWN] * 3 + [Knowledge.UNCERTAIN] * 3 + [Knowledge.UNSEEN]


@invariant(fate=Fate.UNKNOWN)
def decided(graph):
    return ()


POLICIES = [Policy("loop"), Policy("blackhole"), Policy(decided)]


def pairs(verifier):
    verifier.settle()
    return {
        (one.check_name, sure): verifier._pairs(one.check_name, sure)
        for one in POLICIES
        for sure in (True, False)
    }


def compare(topology, start, transactions, rng, monkeypatch):
    quick, history = Verifier(topology, POLICIES), list(start)
    quick.load(history)
    undecided = 0
    for number, changes in enumerate(transactions):
        if rng.random() < 0.3:
            changes = [*changes, KnowledgeChange(rng.choice(quick.switches), rng.choice(KNOWLEDGE))]
        for change in quick._read(changes):
            quick._apply_records(pack(change, quick._switch_id))
            history.append(change)
        if number % 3 == 0:
            with monkeypatch.context() as patch:
                patch.setattr(survey, "SUSPICIONS", {})
                patch.setattr(check, "WAKING", {})
                patch.setattr(graph, "_leads_to_new_doubt", lambda step: step.end in (End.LINK, End.UNKNOWN))
                thorough = Verifier(topology, POLICIES)
                thorough.load(history)
                expected = pairs(thorough)
            assert pairs(quick) == expected
            undecided += bool(expected["loop", False])
    assert undecided


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("profile", PROFILES[:7:2], ids=lambda profile: profile.name)
def test_small_random_networks(profile, seed, monkeypatch):
    generator = Generator(profile, seed)
    first = generator.network()

    def transactions(network):
        for _ in range(60):
            edits = generator.transaction(network)
            network = network.after(*edits)
            yield [translate.change(edit) for edit in edits]

    compare(
        translate.topology(first),
        translate.state(first),
        transactions(first),
        random.Random(seed),
        monkeypatch,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_routed_networks_whose_prefixes_are_grouped(seed, monkeypatch):
    rng = random.Random(seed)

    def route(at, prefix, port):
        return f"{NAMES[at]} add priority=24,ip,nw_dst=10.0.{prefix}.0/24,actions=output:{port}"

    routes = [
        route(at, prefix, 1 if at == prefix % 3 else 2) for prefix in range(40) for at in range(len(NAMES))
    ]
    changes = ([route(rng.randrange(len(NAMES)), rng.randrange(40), rng.randint(1, 4))] for _ in range(45))
    compare(Reference(with_acl=False).topology(), routes, changes, rng, monkeypatch)
