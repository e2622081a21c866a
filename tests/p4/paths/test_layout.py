"""The layout of records, and their meaning, come from the compiled program."""

import json

import pytest

from bench import p4_program
from tests.p4.paths.bed import assign, edited_program, steps
from veriproxy.errors import InputError
from veriproxy.formats.pcap import PcapFile
from veriproxy.p4.bmv2 import parse_program
from veriproxy.p4.paths.layout import read_layout
from veriproxy.p4.paths.records import Skipped, read_trail
from veriproxy.p4.tutorial import find_program


def meanings(program):
    return {field.name: (field.width, field.meaning) for field in read_layout(program).fields}


def frames(path):
    return [frame for _, frame in PcapFile(path).frames()]


def test_the_tutorials_records_hold_a_switch_and_a_queue_depth(data):
    folder = data / "p4" / "mri-stock"
    program = find_program(folder)
    assert meanings(program) == {"swid": (32, "switch"), "qdepth": (32, "other")}
    layout, (frame,) = read_layout(program), frames(folder / "pcaps" / "s2-eth2_out.pcap")
    records = read_trail(frame, layout).records
    assert [layout.values(one) for one in records] == [{"swid": 1, "qdepth": 0}, {"swid": 2, "qdepth": 0}]


def test_records_of_16_bytes_are_read_with_no_topology(data):
    folder = data / "p4" / "mri-16byte"
    layout = read_layout(find_program(folder))
    trails = [read_trail(frame, layout) for frame in frames(folder / "pcaps" / "s2-eth2_in.pcap")]
    assert [[layout.values(one)["swid"] for one in trail.records] for trail in trails] == [[1, 2]] * 19
    assert [layout.values(one) for one in trails[0].records] == [
        {"swid": 1, "qdepth": 0, "pad_bit": 0, "hop_lat": 0x233},
        {"swid": 2, "qdepth": 0, "pad_bit": 0, "hop_lat": 0xAAD},
    ]


def test_a_packet_without_its_records_is_the_one_that_the_host_sent(data):
    folder = data / "p4" / "mri-stock"
    layout = read_layout(find_program(folder))
    (sent,) = (one for one in frames(folder / "pcaps" / "s1-eth2_in.pcap") if one[12:14] == b"\x08\0")
    (frame,) = frames(folder / "pcaps" / "s2-eth2_out.pcap")
    assert read_trail(frame, layout).as_sent(layout)[12:] == sent[12:]


def test_a_frame_is_cut_off_until_its_last_record_is_whole(data):
    folder = data / "p4" / "mri-stock"
    layout, (frame,) = read_layout(find_program(folder)), frames(folder / "pcaps" / "s2-eth2_out.pcap")
    assert {read_trail(frame[:size], layout) for size in range(54)} == {Skipped.CUT_OFF}
    assert len(read_trail(frame[:54], layout).records) == 2


def test_a_field_means_what_is_assigned_to_it_whatever_its_name():
    text = json.dumps(p4_program.compiled())
    for old, new in (("swid", "@"), ("rule", "swid"), ("inport", "rule"), ("@", "qdepth"), ("count", "n")):
        text = text.replace(f'"{old}"', f'"{new}"')
    found = meanings(parse_program(text, None, "renamed.json"))
    assert found == {"qdepth": (6, "switch"), "rule": (6, "in_port"), "swid": (20, "rule")}


@pytest.mark.parametrize(("source", "meaning"), [("egress_port", "out_port"), ("enq_qdepth", "other")])
def test_a_copy_is_followed_through_metadata(tmp_path, source, meaning):
    p4_program.write_program(tmp_path)
    with edited_program(tmp_path) as program:
        copy = assign(["scalars", "metadata.rule"], "field", ["standard_metadata", source])
        steps(program, "ipv4_forward")[-1] = copy
    assert meanings(find_program(tmp_path))["rule"] == (20, meaning)


@pytest.mark.parametrize(("step", "cause"), [(0, "no action counts"), (1, "with push_front")])
def test_a_program_that_keeps_its_records_in_another_way_is_refused(tmp_path, step, cause):
    p4_program.write_program(tmp_path)
    with edited_program(tmp_path) as program:
        del steps(program, "add_swtrace")[step]
    with pytest.raises(InputError, match=cause):
        read_layout(find_program(tmp_path))


def test_our_program_has_the_keys_that_p4c_writes(data):
    def keys(value, path=""):
        if isinstance(value, list):
            return {key for one in value for key in keys(one, path)}
        named = value.items() if isinstance(value, dict) else ()
        parts = [(f"{path}/{key}", one) for key, one in named if key not in ("source_info", "next_tables")]
        return {key for key, _ in parts}.union(*(keys(one, key) for key, one in parts))

    real = json.loads((data / "p4" / "mri-stock" / "build" / "mri.json").read_text())
    assert keys(p4_program.compiled()) == keys(real)
