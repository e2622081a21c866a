"""MRT files give the routes that bgpdump finds in them, and bad ones a clear word.

Of the largest public tables only the start is compared, unless VERIPROXY_WHOLE_TABLES is set.
"""

import bz2
import gzip
import lzma
import os
import random
import shutil
import subprocess
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address

import pytest

from tests.formats.mrt_samples import old_entry, record, state_change, update
from tests.support import unavailable
from veriproxy.errors import InputError
from veriproxy.formats.mrt import MrtFile, Route, SessionDown

# Entries, announcements and withdrawals, as the data's README gives them, and whether the file is cut off.
PUBLIC = {
    "jinx.rib.20140530.2200.bz2": (503_590, 0, 0, False),
    "jinx.updates.20140530.2345.bz2": (0, 1238, 116, False),
    "route-views2.updates.20131201.0000.bz2": (0, 126_269, 10_975, False),
    "updates.20161101.0000.bz2": (0, 5379, 383, False),
    "rrc06.updates.20150401.0000.gz": (0, 1435, 122, False),
    "rib.20080501.0644_firstMB.bz2": (139_291, 0, 0, True),
    "rib.20140523.0600_firstMB.bz2": (270_005, 0, 0, True),
    "rib6.20151101.0600_firstMB.bz2": (149_578, 0, 0, True),
    "bird-mrtdump_rib": (18, 0, 0, False),
    "bird-mrtdump_bgp": (0, 12, 0, False),
}
LARGE = ("jinx.rib.20140530.2200.bz2", "rib.20140523.0600_firstMB.bz2", "rib6.20151101.0600_firstMB.bz2")
RARE = [
    update("192.0.2.1", "10.0.0.0/8", [1, 2], extended=True),
    update("2001:db8::7", "2001:db8:8000::/33", [(2, [70000]), (1, [5, 6])], extended=True),
    update("2001:db8::7", "2001:db8:8000::/33"),
    update("192.0.2.1", "0.0.0.0/0", [7, 8, 23456], size=2, as4_path=[8, 70000]),
    update("192.0.2.1", "10.1.0.0/16", [(3, [64512, 64513]), (4, [1, 2]), (2, [9])]),
    update("192.0.2.1", "10.2.0.0/16", [3], size=2, path_id=7),
    update("192.0.2.1", "2001:db8::/32", [3], path_id=8, extended=True),
    update("192.0.2.1", "10.2.0.0/16", path_id=7),
    old_entry("2001:db8::7", "2001:db8::/32", [1, 23456], as4_path=[70000]),
]
GOOD = update("192.0.2.1", "10.0.0.0/8", [1, 2])


@lru_cache
def respelt(text):
    """bgpdump shortens IPv6 addresses in a way of its own."""
    address, slash, length = text.partition("/")
    return f"{ip_address(address)}{slash}{length}" if ":" in text else text


def agree_with_bgpdump(file):
    if not shutil.which("bgpdump"):
        unavailable("bgpdump is not installed")
    command = ["bgpdump", "-v", "-m", file.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        theirs, ours, states = [], [], 0
        for route in file:
            if isinstance(route, Route):
                path = "W" if route.path is None else route.path
                ours.append(f"{route.peer} {route.prefix} {route.path_id} {path}")
        for line in process.stdout:
            kind, _, event, peer, _, prefix, *rest = line.rstrip().split("|", 8)
            states += event == "STATE"
            if event != "STATE":
                path_id = rest.pop(0) if kind.endswith("_AP") else 0
                theirs.append(
                    f"{respelt(peer)} {respelt(prefix)} {path_id} {'W' if event == 'W' else rest[0]}"
                )
    assert next((pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1]), None) is None
    assert file.contents.state_changes == states


def written(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return MrtFile(tmp_path / "file")


def first_records(path, size):
    """The whole records in the first `size` bytes that a bzip2 file holds."""
    with bz2.open(path) as file:
        content, end = file.read(size), 0
    while (following := end + 12 + int.from_bytes(content[end + 8 : end + 12])) <= size:
        end = following
    return content[:end]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_file_has_its_counts_and_the_routes_that_bgpdump_finds(data, name, tmp_path):
    if name in LARGE and not os.environ.get("VERIPROXY_WHOLE_TABLES"):
        file = written(tmp_path, first_records(data / "bgp" / name, 1_000_000))
        agree_with_bgpdump(file)
        assert file.contents.entries > 5_000
        assert not file.contents.skipped
        return
    file = MrtFile(data / "bgp" / name)
    agree_with_bgpdump(file)
    found = file.contents
    assert (found.entries, found.announcements, found.withdrawals, bool(found.cut_off_at)) == PUBLIC[name]
    assert not found.skipped


def test_extended_time_four_byte_paths_sets_and_path_ids_agree_with_bgpdump(tmp_path):
    file = written(tmp_path, b"".join(RARE))
    agree_with_bgpdump(file)
    assert [route.path and route.path.length for route in file] == [2, 2, None, 3, 1, 1, 1, None, 2]


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
def test_the_compression_is_told_from_the_content_and_streams_may_follow_each_other(tmp_path, compress):
    assert len(list(written(tmp_path, compress(GOOD) + compress(GOOD)))) == 2


def test_a_time_that_spells_the_bzip2_mark_is_still_plain(tmp_path):
    assert len(list(written(tmp_path, b"BZh9" + GOOD[4:]))) == 1


def test_a_file_cut_anywhere_gives_its_whole_records_and_the_offset(tmp_path):
    for cut in range(1, len(GOOD)):
        file = written(tmp_path, GOOD * 2 + GOOD[:cut])
        assert len(list(file)) == 2
        assert list(file.warnings()) == [
            f"{file.path}: cut off; its whole records end at offset {2 * len(GOOD)}"
        ]


def test_a_cut_off_gzip_stream_gives_what_it_holds(tmp_path):
    file = written(tmp_path, gzip.compress(GOOD * 9, compresslevel=0)[:-12])
    assert len(list(file)) == 8 and file.contents.cut_off_at == 8 * len(GOOD)


def test_other_records_are_counted_by_name_and_reading_goes_on(tmp_path):
    bad = GOOD[:-2] + b"\x21\x0a"  # a prefix of 33 bits
    others = record(99, 0, b"abc") + record(11, 0, b"") * 2 + record(16, 2, b"") + record(16, 7, b"")
    file = written(tmp_path, others + bad + GOOD)
    assert len(list(file)) == file.contents.announcements == 1
    assert file.contents.skipped == {
        "unknown type 99": 1,
        "OSPFv2": 2,
        "BGP4MP subtype 2": 1,
        "messages that the collector sent": 1,
        "malformed BGP4MP": 1,
    }
    assert "OSPFv2 (2)" in next(file.warnings()) and file.contents.first_malformed == len(others)


def test_only_leaving_established_ends_a_session(tmp_path):
    file = written(tmp_path, state_change("192.0.2.1", 5, 6) + state_change("192.0.2.2", 6, 1))
    assert list(file) == [SessionDown("192.0.2.2")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"s1 add actions=drop\n", "not MRT: it is text"),
        ("s1 add actions=drop\n".encode("utf-16-be"), "not MRT: it is text"),
        (gzip.compress(b"TABLE_DUMP2|1|B|"), "the text that bgpdump prints"),
        (b"<!DOCTYPE html><title>404", "a web page"),
        (bytes.fromhex("a1b2c3d400020004") + bytes(16), "a packet capture"),
        (lzma.compress(GOOD), "compressed with xz"),
        (gzip.compress(bz2.compress(GOOD)), "compressed twice"),
        (bytes(100), "doesn't start with a record's header"),
        (bz2.compress(GOOD)[:30], "cut off before its first record"),
        (gzip.compress(GOOD)[:-8] + bytes(8), "compressed data is damaged"),
        (GOOD + b"\xff" * 40, f"the record at offset {len(GOOD)} claims"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_or_damaged_file_is_named_as_such(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        list(written(tmp_path, content))


def test_damage_anywhere_ends_in_routes_or_a_message(data, tmp_path):
    rng, malformed = random.Random(0), 0
    whole = b"".join(RARE) + (data / "bgp" / "bird-mrtdump_rib").read_bytes()
    for _ in range(600):
        damaged = bytearray(whole)
        for _ in range(4):
            damaged[rng.randrange(len(whole))] = rng.choice([0, 255, rng.randrange(256)])
        with suppress(InputError):
            file = written(tmp_path, damaged)
            assert all(
                str(route.prefix) and str(route.path) is not None
                for route in file
                if isinstance(route, Route)
            )
            malformed += file.contents.first_malformed is not None
    assert malformed > 100
