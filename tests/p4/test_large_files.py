"""A large runtime file, whose like entries are found by a pattern, reads as it does the plain way."""

import json
from random import Random

import pytest

from bench import p4_program
from bench.p4_networks import grid
from tests.p4.paths import bed
from veriproxy.errors import InputError
from veriproxy.p4 import alike
from veriproxy.p4.tutorial import read_network


@pytest.fixture
def runtime(tmp_path):
    bed.paper(tmp_path, grid(2), 24)
    path = tmp_path / "s1-runtime.json"
    with bed.edited(path) as document:
        for entry in document["table_entries"][1::3]:
            entry |= {"action_name": p4_program.DROP, "action_params": {}}
    return path


def outcome(monkeypatch, path, least):
    monkeypatch.setattr(alike, "_LEAST", least)
    try:
        return sorted(map(repr, read_network(path.parent).switches["s1"].items()))
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("style", [{}, {"indent": 2}, {"separators": (",", ":"), "sort_keys": True}])
def test_every_style_gives_the_same_entries(monkeypatch, runtime, style):
    runtime.write_text(text := json.dumps(json.loads(runtime.read_text()), **style))
    plain = outcome(monkeypatch, runtime, 1 << 30)
    assert len(plain) == 25
    assert outcome(monkeypatch, runtime, 0) == plain
    assert sum(len(one.matches) for one in alike.cut_alike(text)[1]) >= 16


def test_entries_under_another_key_are_not_read(monkeypatch, runtime):
    with bed.edited(runtime) as document:
        document["unused"] = document["table_entries"][2:]
        del document["table_entries"][2:]
    assert len(outcome(monkeypatch, runtime, 0)) == 2


def test_a_damaged_file_gives_the_same_entries_or_the_same_error(monkeypatch, runtime):
    text, chance, kinds = runtime.read_text(), Random(0), set()
    for _ in range(60):
        at = chance.randrange(len(text))
        at = text.find(chance.choice('"1,}'), at) if chance.random() < 0.8 else at
        runtime.write_text(text[:at] + chance.choice(["", *'"\\,{}[07-', "9999999"]) + text[at + 1 :])
        plain = outcome(monkeypatch, runtime, 1 << 30)
        assert outcome(monkeypatch, runtime, 0) == plain
        kinds.add(type(plain))
    assert kinds == {str, list}
