"""`veriproxy p4 check` on real exercises, and the model against real captures."""

import json
import shutil

import dpkt
import pytest

from tests.cli.running import run, run_json
from tests.p4.exercises import entry
from veriproxy import Fate, Port
from veriproxy.p4.tutorial import read_network

HOSTS = ["h1", "h2", "h3", "h4"]
ALL_REACH = json.dumps(
    {"invariants": ["loop", "blackhole", {"check": "reachability", "from": HOSTS, "to": HOSTS}]}
)


@pytest.fixture
def basic(data, tmp_path):
    folder = shutil.copytree(data / "p4" / "basic", tmp_path / "basic", copy_function=shutil.copyfile)
    for one in (folder, folder / "build"):
        one.chmod(0o755)
    (folder / "veriproxy.yaml").write_text(ALL_REACH)
    return folder


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def frames(path):
    with path.open("rb") as file:
        return [frame for _, frame in dpkt.pcap.Reader(file)]


def test_all_hosts_of_basic_reach_each_other(basic):
    result = run("p4", "check", basic)
    assert (result.exit_code, result.stdout) == (0, "4 switches, 16 entries: no violations\n")


def test_a_wrong_port_is_a_loop_shown_in_entries(basic):
    def send_back(runtime):
        (one,) = (one for one in runtime["table_entries"] if "10.0.4.4" in str(one.get("match")))
        one["action_params"]["port"] = 2

    edit(basic / "s4-runtime.json", send_back)
    status, report = run_json("p4", "check", basic)
    loop, unreachable = report["violations"]
    assert (status, loop["invariant"], unreachable["invariant"]) == (1, "loop", "reachability")
    assert unreachable["entries"] == ["s1:1", "s1:2"]
    assert {hop["switch"]: hop["rules"] for hop in loop["path"]}["s4"] == [
        "MyIngress.ipv4_lpm: hdr.ipv4.dstAddr=10.0.4.4/32 => "
        "MyIngress.ipv4_forward(dstAddr=08:00:00:00:02:00, port=2)"
    ]


def test_names_do_not_decide_what_a_program_does(basic):
    for path in [*basic.glob("s*.json"), *basic.glob("build/*")]:
        text = path.read_text().replace("MyIngress.drop", "MyIngress.pass").replace("ipv4_forward", "drop")
        path.write_text(text.replace("ipv4", "third").replace("ethernet", "first").replace("dstAddr", "to"))
    assert run("p4", "check", basic).exit_code == 0


def test_telemetry_leaves_the_black_holes_of_mri_certain(data):
    status, report = run_json("p4", "check", data / "p4" / "mri-stock")
    assert status == 1
    assert all(one["certain"] for one in report["violations"])
    lost = {"match": "ip,nw_dst=10.0.3.0/24", "except": ["ip,nw_dst=10.0.3.3"]}
    assert [lost] in [one["packets"] for one in report["violations"]]


def test_telemetry_on_one_switch_does_not_blur_another_program(data, basic):
    for path in (data / "p4" / "mri-stock" / "build").iterdir():
        shutil.copyfile(path, basic / "build" / path.name)

    def record_hops(runtime):
        runtime.update(bmv2_json="build/mri.json", p4info="build/mri.p4.p4info.txt")
        runtime["table_entries"].append(entry("swtrace", None, "add_swtrace", swid=1))

    edit(basic / "s1-runtime.json", record_hops)
    assert run("p4", "check", basic).exit_code == 0


def test_the_model_predicts_the_real_captures_of_mri(data):
    folder = data / "p4" / "mri-stock"
    network, at = read_network(folder), Port("s1", 2)
    predicted = (network.predict(at, frame) for frame in frames(folder / "pcaps" / "s1-eth2_in.pcap"))
    (delivered,) = (one for (one,) in predicted if one.exit)
    assert (delivered.certain, delivered.exit) == (True, Port("s2", 2))
    for hop, name in zip(delivered.hops, ("s1-eth3_out", "s2-eth2_out"), strict=True):
        (real,) = frames(folder / "pcaps" / f"{name}.pcap")
        assert hop.frame == real  # the queues were empty, and unknown bits are given as zero
    assert [one["qdepth"] for name, one in hop.headers.items() if "qdepth" in one] == [None, None]

    (outcome,) = network._model.verifier.trace(at, "ip,dl_dst=ff:ff:ff:ff:ff:ff,nw_dst=10.0.2.2")
    assert (outcome.fate, [hop.out_port for hop in outcome.hops]) == (Fate.EXIT, [3, 2])
    assert [outcome.header.get(name)[0].to_bytes(6) for name in ("dl_dst", "dl_src")] == [
        real[:6],
        real[6:12],
    ]


def test_a_topology_may_be_in_a_folder_of_its_own(basic):
    for name in ("pod-topo", "other"):
        (basic / name).mkdir()
    for path in basic.glob("*.json"):
        path.rename(basic / "pod-topo" / path.name)
    assert run("p4", "check", basic).exit_code == run("p4", "check", basic / "pod-topo").exit_code == 0
    (basic / "other" / "topology.json").write_text("{}")
    assert "several topologies; name the folder of one (other, pod-topo)" in run("p4", "check", basic).stderr
    (basic / "Makefile").write_text("TOPO = pod-topo/topology.json\n")
    assert run("p4", "check", basic).exit_code == 0


def test_the_older_topology_numbers_ports_and_hosts_by_name(basic):
    switches = {name: {"runtime_json": f"{name}-runtime.json"} for name in ("s1", "s2", "s3")}
    links = [["s3", "s1"], ["h2", "s2"], ["s1", "s2"], ["s1", "h1"], ["s3", "s2", "5ms", 1]]
    (basic / "topology.json").write_text(
        json.dumps({"hosts": ["h1", "h2"], "switches": switches, "links": links})
    )
    topology = read_network(basic).topology
    assert [(str(one.at), one.ip, one.mac) for one in topology.hosts][1] == (
        "s2:1",
        "10.0.2.2",
        "00:00:00:00:02:02",
    )
    assert [f"{one.source} {one.target}" for one in topology.links[::2]] == [
        "s1:2 s2:2",
        "s1:3 s3:1",
        "s2:3 s3:2",
    ]


@pytest.mark.parametrize("form", ["binary", "json", "utf-16"])
def test_every_form_of_p4info_is_read(basic, form):
    from google.protobuf import json_format

    from veriproxy.p4.bmv2.p4info import read_p4info

    path = basic / "build" / "basic.p4.p4info.txtpb"
    info, text = read_p4info(path), path.read_text().replace("\n", "\r\n")
    forms = {"binary": info.SerializeToString(), "json": json_format.MessageToJson(info).encode()}
    path.write_bytes(forms.get(form) or text.encode(form))
    assert read_p4info(path) == info


def _second(**changes):
    return lambda runtime: runtime["table_entries"][1].update(changes)


ENTRY = "s1-runtime.json: table_entries[1]: "


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "s1-runtime.json",
            _second(table="MyIngress.ipv4_lmp"),
            ENTRY + 'the P4Info has no table "MyIngress.ipv4_lmp" (did',
        ),
        ("s1-runtime.json", _second(action_name="fly"), ENTRY + 'MyIngress.ipv4_lpm has no action "fly"'),
        (
            "s1-runtime.json",
            _second(action_params={"port": 1}),
            ENTRY + "MyIngress.ipv4_forward needs the parameter dstAddr",
        ),
        ("s1-runtime.json", _second(action_params={"port": 512, "dstAddr": 1}), ENTRY + "port has 9 bits"),
        ("s1-runtime.json", _second(match={"hdr.ipv4.dst": ["1.0.0.0", 8]}), 'has no key "hdr.ipv4.dst"'),
        ("s1-runtime.json", _second(match={"hdr.ipv4.dstAddr": "1.0.0.0"}), "needs [value, prefix length]"),
        ("s1-runtime.json", _second(match={"hdr.ipv4.dstAddr": ["1.0.0.1", 8]}), "bits outside its mask"),
        (
            "s1-runtime.json",
            _second(match={"hdr.ipv4.dstAddr": ["10.0.2.2", 32]}),
            "[2]: MyIngress.ipv4_lpm already has",
        ),
        (
            "s1-runtime.json",
            _second(priority=3),
            ENTRY + 'an entry of MyIngress.ipv4_lpm takes no "priority"',
        ),
        (
            "s1-runtime.json",
            lambda one: one.update(table_entry=one.pop("table_entries")),
            'unknown key "table_entry"',
        ),
        ("s1-runtime.json", lambda one: one.update(bmv2_json="gone.json"), "bmv2_json: there is no file"),
        ("s1-runtime.json", lambda one: one.update(target="tofino"), 'the target "tofino" is not supported'),
        (
            "topology.json",
            lambda one: one["links"].append(["s1-p3", "s2-p9"]),
            "another link has port 3 of s1",
        ),
        (
            "topology.json",
            lambda one: one["links"].append(["s5-p1", "s2-p9"]),
            'links[8]: no host or switch is named "s5"',
        ),
        ("build/basic.json", lambda one: one["parsers"][0].update(name="ingress_parser"), "only v1model"),
        ("build/basic.json", lambda one: one.pop("actions"), "basic.json: the compiled program is damaged"),
        (
            "build/basic.json",
            lambda one: one["pipelines"][0]["tables"][0].update(key=[]),
            "it doesn't belong to",
        ),
        ("veriproxy.yaml", lambda one: one.update(invariants=["shadowed"]), "can't check a P4 network"),
        (
            "veriproxy.yaml",
            lambda one: one["invariants"][2].update(match="hdr.ipv4.tll=1"),
            'mean "hdr.ipv4.ttl"',
        ),
        (
            "veriproxy.yaml",
            lambda one: one["invariants"][2].update(match="dl_vlan=5"),
            "no program parses one",
        ),
    ],
)
def test_bad_input_is_named_with_its_place(basic, name, change, message):
    edit(basic / name, change)
    result = run("p4", "check", basic)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_another_architecture_is_named(basic):
    path = basic / "build" / "basic.p4.p4info.txtpb"
    path.write_text(path.read_text().replace("v1model", "psa"))
    assert (
        run("p4", "check", basic).stderr == f'{path}: the architecture "psa" is not supported, only v1model\n'
    )


def test_a_folder_without_a_topology_is_refused(data):
    assert "mri-16byte: it has no topology.json" in run("p4", "check", data / "p4" / "mri-16byte").stderr


def test_without_the_extra_it_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setattr("veriproxy.cli.p4.find_spec", lambda name: None)
    result = run("p4", "check", tmp_path)
    assert result.exit_code == 2
    assert "pip install 'veriproxy[p4]'" in result.stderr


def test_without_a_topology_records_are_listed_and_nothing_passes(data):
    folder = data / "p4" / "mri-16byte"
    command = ("p4", "check", folder, "--pcap", folder / "pcaps" / "s2-eth2_in.pcap", "--at", "s2:2")
    status, report = run_json(*command)
    (path,) = report["paths"]
    assert (status, report["packets"], report["compared"], path["count"]) == (3, 19, 0, 19)
    assert [(one["swid"], one["hop_lat"]) for one in path["records"]] == [(1, 0x233), (2, 0xAAD)]
    result = run(*command)
    assert "2. swid=2 qdepth=0" in result.stdout and "has no topology.json" in result.stderr
    assert run("p4", "check", folder).exit_code == 2


def test_a_field_that_only_openflow_has_is_named(basic):
    policy = {"check": "isolation", "from": "h1", "to": "h2", "match": "mpls,mpls_label=3"}
    (basic / "veriproxy.yaml").write_text(json.dumps({"invariants": [policy]}))
    result = run("p4", "check", basic)
    assert result.exit_code == 2 and "no field for mpls_label=3" in result.stderr


def test_a_stack_of_unlike_headers_is_a_damaged_program(basic):
    stack = {"name": "mixed", "id": 0, "header_type": "ipv4_t", "size": 2, "header_ids": [2, 3]}
    edit(basic / "build" / "basic.json", lambda one: one.update(header_stacks=[stack]))
    result = run("p4", "check", basic)
    assert result.exit_code == 2 and "the stack 'mixed' mixes types of header" in result.stderr
