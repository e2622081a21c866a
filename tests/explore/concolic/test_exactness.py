"""Random expressions against Python itself. A wrong "no input takes this branch" would hide a bug."""

import math
import operator
import random

import pytest

from veriproxy.explore.concolic import spelling, terms
from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.paths import Paths
from veriproxy.explore.concolic.solver import Solver, Space
from veriproxy.explore.concolic.trail import Trail

X, Y = terms.variable("x", 4), terms.variable("y", 3)
SPACE = Space((X, Y), ({"x": 5, "y": 2},))
EVERY = [{"x": x, "y": y} for x in range(16) for y in range(8)]


def expression(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "x", "y", str(rng.randint(-9, 9))])
    a, b = expression(rng, depth - 1), expression(rng, rng.randrange(depth))
    forms = [f"({a} {sign} {b})" for sign in ("+", "-", "*", "//", "%", "&", "|", "^")]
    forms += [f"(-{a})", f"(~{a})", f"abs({a})", f"({a} >> 1)", f"({a} << 2)", f"min({a}, {b})"]
    forms += [f"{whole}({a} / 4 + {b} * 0.5)" for whole in ("round", "math.floor", "math.ceil", "math.trunc")]
    return rng.choice(forms)


def outcome(code, x, y):
    try:
        return bool(eval(code, {"x": x, "y": y, "math": math}))
    except ZeroDivisionError:
        return "error"


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_exactly_the_outcomes_that_arithmetic_has(seed):
    rng, solver = random.Random(seed), Solver()
    for _ in range(20):
        source = f"{expression(rng, 3)} {rng.choice(['==', '==', '<', '>='])} {expression(rng, 1)}"
        code = compile(source, "expression", "eval")

        def run(values, code=code, source=source):
            trail = Trail(values, ())
            assert outcome(code, integer(trail, X), integer(trail, Y)) == outcome(code, **values), source
            assert not any("modelled" in decision.loss for decision in trail.decisions), source
            return trail

        paths = Paths(SPACE, solver, run)
        assert paths.gaps == [], source
        found = {outcome(code, **values) for values in paths.inputs}
        assert found == {outcome(code, **values) for values in EVERY}, source


def test_conditions_on_text_agree_with_python():
    rng, address = random.Random(1), terms.variable("address", 32)
    parts = spelling.ipv4_address(address)

    def sample():
        octets = [rng.choice([0, 1, 2, 10, 11, 12, 20, 100, 101, 110, 112, 210]) for _ in range(4)]
        return int.from_bytes(bytes(octets)), ".".join(map(str, octets))

    for _ in range(600):
        (number, real), (_, other) = sample(), sample()
        source = rng.choice([real, other, "0" + real])
        piece = source[rng.choice([0, rng.randrange(9)]) : rng.choice([None, rng.randrange(12)])]
        for condition, test in [
            (spelling.spells(parts, piece), operator.eq),
            (spelling.spells(parts, piece, whole=False), str.startswith),
            (spelling.spells(parts, piece, whole=False, backwards=True), str.endswith),
            (spelling.contains(parts, piece), operator.contains),
        ]:
            assert terms.Evaluator({"address": number})(condition) == test(real, piece), (real, test, piece)


def test_the_answer_does_not_depend_on_earlier_questions():
    wide = terms.variable("wide", 40)
    space = Space((wide,), ({"wide": 0},))
    question = [terms.less(10**9, terms.multiply(wide, 3))]
    used = Solver()
    used.solve(space, [terms.less(77, wide), *question])
    assert used.solve(space, question) == Solver().solve(space, question) == {"wide": 333_333_334}
