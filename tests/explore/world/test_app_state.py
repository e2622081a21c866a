"""Wherever an app keeps its state, that is put back and is part of the key; or else the app is refused."""

import sys

import pytest

from tests.explore.world.worlds import ends, logs, make, ping, run
from veriproxy.errors import InputError
from veriproxy.explore.world import Call, Ping, Wait

# Each has a definition, a statement that remembers `n`, and an expression for what is remembered.
PLACES = {
    "module global": ("LAST = ()", "global LAST; LAST += (n,)", "LAST"),
    "new global": ("", "globals().setdefault('SEEN', []).append(n)", "SEEN"),
    "class attribute": ("class Box: seen = ()", "Box.seen += (n,)", "Box.seen"),
    "inherited attribute": ("Base.seen = []", "self.seen.append(n)", "self.seen"),
    "default argument": ("def note(*n, seen=[]): seen += n; return seen", "note(n)", "note()"),
    "function attribute": ("def f(): pass", "f.seen = getattr(f, 'seen', ()) + (n,)", "f.seen"),
    "closure": (
        "def new(seen=()):\n def note(*n):\n  nonlocal seen; seen += n; return seen\n"
        " return note\nnote = new()",
        "note(n)",
        "note()",
    ),
    "slots": ("class Box: __slots__ = ('a',)\nB = Box()", "B.a = getattr(B, 'a', ()) + (n,)", "B.a"),
    "dataclass": (
        "import dataclasses as d\n@d.dataclass\nclass Box: a: list\nB = Box([])",
        "B.a.append(n)",
        "B.a",
    ),
    "order of a dictionary": ("D = {}", "D[n] = 0", "D"),
    "ordered": ("import collections as c\nD = c.OrderedDict({1: 0, 2: 0})", "D.move_to_end(n)", "D"),
    "default": ("import collections as c\nD = c.defaultdict(list)", "D[0].append(n)", "D[0]"),
    "deque": ("import collections as c\nD = c.deque(maxlen=5)", "D.append(n)", "D"),
    "list in a tuple": (
        "import typing\nclass T(typing.NamedTuple): a: list\nB = T([])",
        "B.a.append(n)",
        "B.a",
    ),
    "bytearray": ("B = bytearray()", "B.append(n)", "B"),
    "array": ("import array\nB = array.array('i')", "B.append(n)", "B"),
    "set": ("S = set()", "S.add((len(S), n))", "[n for _, n in sorted(S)]"),
    "objects in a set": (
        "class Box:\n def __init__(self, *a): self.a = a\nS = set()",
        "S.add(Box(len(S), n))",
        "[n for _, n in sorted(one.a for one in S)]",
    ),
    "bound method": ("note = [].append", "note(n)", "note.__self__"),
    "partial": ("import functools\nP = functools.partial(list.append, [])", "P(n)", "P.args[0]"),
    "counter": (
        "import itertools\nC, D = itertools.count(), {1: 0, 2: 0}",
        "D[n] = next(C)",
        "sorted(D, key=D.get)",
    ),
    "cycle": (
        "import itertools\nC, D = itertools.cycle('ab'), {1: 0, 2: 0}",
        "D[n] = next(C)",
        "sorted(D, key=D.get)",
    ),
    "cache": ("import functools\n@functools.cache\ndef seen(): return []", "seen().append(n)", "seen()"),
    "cached property": (
        "import functools\nclass Box:\n @functools.cached_property\n def a(self): return []\nB = Box()",
        "B.a.append(n)",
        "B.a",
    ),
    "datapath": ("", "self.dp.seen = getattr(self.dp, 'seen', ()) + (n,)", "self.dp.seen"),
    "class of an object": (
        "class A: a = ()\nclass One: a = 1, 2\nclass Two: a = 2, 1\nB = A()",
        "B.__class__ = type(B) if B.a else (One, Two)[n - 1]",
        "B.a",
    ),
    "sibling module": ("import sibling", "sibling.SEEN.append(n)", "sibling.SEEN"),
    "late import": ("", "import sibling; sibling.SEEN.append(n)", "__import__('sibling').SEEN"),
}
BOTH_WAYS = Ping("h1", "h2"), Ping("h2", "h1")


@pytest.mark.parametrize("place", PLACES)
def test_two_orders_of_events_stay_apart_wherever_the_app_remembers_them(tmp_path, place):
    top, remember, recall = PLACES[place]
    (tmp_path / "sibling.py").write_text("SEEN = []")
    body = f"def packet(self, msg):\n n = port_of(msg)\n {remember}\ndef recall(self): self.log += {recall}"
    world = make(tmp_path, body, *BOTH_WAYS, Wait(), Call("recall"), top=top)
    assert logs(world) == {(1, 2), (2, 1)}


def test_orders_that_leave_the_same_state_are_merged(tmp_path):
    body = "def init(self): self.seen = set()\ndef packet(self, msg): self.seen.add(str(port_of(msg)))"
    assert len(ends(make(tmp_path, body, *BOTH_WAYS))) == 1


def test_one_object_in_two_places_differs_from_two_equal_objects(tmp_path):
    body = "def packet(self, msg):\n self.a = []\n self.b = self.a if port_of(msg) == 1 else []"
    world = make(tmp_path, body, *BOTH_WAYS)
    assert sorted(world.app(state).a is world.app(state).b for state in ends(world)) == [False, True]


def test_two_worlds_of_one_app_share_nothing_and_leave_nothing_behind(tmp_path):
    from os_ken.base import app_manager
    from os_ken.lib import hub

    (tmp_path / "sibling.py").write_text("SEEN = []")
    before = dict(vars(hub)), dict(app_manager.SERVICE_BRICKS), sys.stdout
    body = "def packet(self, msg): sibling.SEEN.append(1); self.log = list(sibling.SEEN)"
    first, second = (make(tmp_path, body, ping(), top="import sibling") for _ in range(2))
    assert logs(first) == logs(second) == {(1,)}
    assert (vars(hub), app_manager.SERVICE_BRICKS, sys.stdout) == before
    assert not {"app", "sibling", "ryu"} & sys.modules.keys()


def test_changing_a_view_of_the_app_changes_no_state(tmp_path):
    world = make(tmp_path, "def packet(self, msg): self.log.append(1)", ping())
    world.app(world.initial).log.append("meddled")
    assert logs(world) == {(1,)}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("def init(self): self.ids = (n for n in range(9))", r"App\.ids is a generator"),
        ("def init(self): self.out = open(__file__)", r"App\.out is a _io\.TextIOWrapper"),
        (
            "def packet(self, msg): self.all = {'a': [iter([])]}",
            r"App\.all\['a'\]\[\.\.\.\] is a list_iterator",
        ),
        (
            "def init(self): import sqlite3; Base.db = sqlite3.connect(':memory:')",
            r"Base\.db is a sqlite3\.Connection",
        ),
        ("def init(self): import hashlib; self.sum = hashlib.md5()", r"App\.sum is a _hashlib\.HASH"),
        (
            "def packet(self, msg): import json; json.count = 1 + getattr(json, 'count', 0)",
            r"changes json\.count",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_state_that_cannot_be_copied_is_named(tmp_path, monkeypatch, body, cause):
    monkeypatch.setattr("json.count", 0, raising=False)
    with pytest.raises(InputError, match=rf"app\.py: the app has state that can't be copied: .*{cause}"):
        run(make(tmp_path, body, ping(), top="import json"))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    folder = tmp_path / "elsewhere" / "site-packages"
    folder.mkdir(parents=True)
    monkeypatch.syspath_prepend(folder)
    yield folder
    sys.modules.pop("library", None)


def test_state_in_an_installed_library_is_refused(tmp_path, installed):
    (installed / "library.py").write_text("class Registry:\n    table = {'a': 0}")
    body = "def packet(self, msg): library.Registry.table['a'] += 1"
    with pytest.raises(
        InputError, match=r"changes Registry\.table, which belongs to Python or to an installed"
    ):
        run(make(tmp_path, body, ping(), top="import library"))


def test_an_installed_module_that_uses_ryu_is_part_of_the_app(tmp_path, installed):
    (installed / "library.py").write_text(
        "import ryu.lib.hub\n_SEEN = []\ndef note(n): _SEEN.append(n); return _SEEN"
    )
    body = "def packet(self, msg): self.log = list(library.note(port_of(msg)))"
    assert logs(make(tmp_path, body, *BOTH_WAYS, top="import library")) == {(1, 2), (2, 1)}


def test_a_librarys_private_state_shows_as_a_difference_on_replay(tmp_path, installed):
    (installed / "library.py").write_text("_N = 0\ndef fresh():\n global _N; _N += 1; return _N")
    world = make(
        tmp_path, "def packet(self, msg): release(msg, out(library.fresh()))", ping(), top="import library"
    )
    assert world.notes == ["the library library is taken to keep no private state between calls"]
    with pytest.raises(
        InputError, match=r"differently on replay: given packet-in .*output:1, and once .*output:2"
    ):
        run(world)


@pytest.mark.parametrize(
    ("method", "cause"), [("init(self)", "loading it twice"), ("packet(self, msg)", "another state")]
)
def test_real_randomness_is_reported(tmp_path, method, cause):
    with pytest.raises(InputError, match=f"behaves differently on replay: .*{cause}"):
        run(make(tmp_path, f"def {method}: self.key = os.urandom(16)", ping(), top="import os"))


def test_time_and_randomness_depend_only_on_the_seed(tmp_path):
    top = "import random, time, uuid\nfrom datetime import datetime"
    body = """
    def packet(self, msg):
        deck = list(range(20)); random.shuffle(deck)
        self.log += [time.time(), time.monotonic(), datetime.now(), uuid.uuid4(), tuple(deck)]
        self.log += [random.random(), random.Random().randint(0, 10**9), random.gauss(0, 1)]
    """
    worlds = [make(tmp_path, body, ping(), top=top, seed=seed) for seed in (0, 0, 1)]
    (first,), (again,), (other,) = map(logs, worlds)
    assert first == again and first[:3] == other[:3] and first[3] != other[3] and first[4] != other[4]
    assert first[0] < first[1] and sorted(first[4]) == list(range(20)) and 0 <= first[5] < 1
    assert worlds[2].notes == ["the app's random numbers are only those of seed 1"]


@pytest.mark.parametrize(
    "change",
    [
        "D['a'] = True",
        "D['a'] = D.pop('a')",
        "D['c'] = D.pop('b')",
        "L[0] = 1.0",
        "S.clear(); S.add(True)",
        "E.default_factory = set",
        "f.__defaults__ = (2,)",
        "B.b = B.a; del B.a",
        "next(iter(BOXES)).a = 2",
    ],
)
def test_a_change_that_keeps_an_objects_size_makes_a_new_state(tmp_path, change):
    top = (
        "import collections\nD, L, S, E = {'a': 1, 'b': 1}, [1], {1}, collections.defaultdict(list)\n"
        "def f(a=1): pass\nclass Box: __slots__ = 'a', 'b'\nB, BOXES = Box(), {Box()}\nB.a = 1"
    )
    body = f"def nothing(self): pass\ndef change(self): {change}"
    world = make(tmp_path, body, Call("nothing"), Call("change"), top=top)
    controller = world.bit("controller")
    assert [bool(step.effect.writes & controller) for step in world.successors(world.initial)] == [
        False,
        True,
    ]
