"""`veriproxy p4 run` as an operator starts it."""

import re
import socket
import subprocess

import grpc
import pytest
from click.testing import CliRunner

from tests.p4.runtime.rig import MODIFY, frame, route
from tests.support import ROOT, VERIPROXY, unavailable
from veriproxy.cli import main
from veriproxy.formats.p4runtime import P4RuntimeConfig, parse_grpc_address
from veriproxy.p4.runtime.plan import routes

SHELL = """
import sys
import p4runtime_sh.shell as sh
from p4runtime_sh.p4runtime import P4RuntimeWriteException

def entry(prefix, port):
    made = sh.TableEntry("MyIngress.ipv4_lpm")(action="MyIngress.ipv4_forward")
    made.match["hdr.ipv4.dstAddr"] = prefix
    made.action["dstAddr"], made.action["port"] = "08:00:00:00:01:00", port
    return made

for device_id, port in ((0, "3"), (2, "1")):
    sh.setup(device_id=device_id, grpc_addr=sys.argv[1], election_id=(0, 1), verbose=False)
    try:
        entry("10.0.9.0/24", port).insert()
    except P4RuntimeWriteException as error:
        print(error)
    finally:
        print("device", device_id, "has", len(list(sh.TableEntry("MyIngress.ipv4_lpm").read())))
        sh.teardown()
"""


def test_a_loop_that_p4runtime_shell_writes_is_refused_and_never_reaches_the_target(rig, workspace):
    python = ROOT / ".venv-p4shell" / "bin" / "python"
    if not python.exists():
        unavailable("p4runtime-shell is not installed; run `make p4shell`")
    (config := rig.scratch / "loops.yaml").write_text("invariants: [{check: loop, action: block}, blackhole]")
    flags = [f"--device={name}=127.0.0.1:{device.port}" for name, device in rig.devices.items()]
    flags += ["--listen=127.0.0.1:0", "--http=off", f"--events={rig.scratch / 'events.jsonl'}"]
    proxy = workspace.start("proxy", *VERIPROXY, "p4", "run", rig.folder, "-c", config, *flags)
    address = proxy.wait_for(lambda: re.search(r"listening on tcp:(\S+)", proxy.output()), "the proxy")[1]

    shell = subprocess.run([python, "-c", SHELL, address], capture_output=True, text=True, timeout=120)
    assert shell.returncode == 0, shell.stderr
    assert (
        "At index 0: PERMISSION_DENIED, 'blocked by loop: packets circle out of s1:3, s3:1'" in shell.stdout
    )
    assert "device 0 has 5" in shell.stdout and "device 2 has 4" in shell.stdout
    assert len(rig.received("s1")) == 1 and rig.devices["s3"].writes == []
    assert rig.target.send("h1", frame("10.0.9.1")) == []
    assert len(rig.events("violation", invariant="loop", action="block", switch="s3")) == 1

    rig.connect("s2", rig.enter_context(grpc.insecure_channel(address)))  # an open stream doesn't keep it
    assert proxy.stop() == 0
    assert "BLOCKED  loop  on s3" in proxy.output() and "Traceback" not in proxy.output()
    rig.behind_its_back("s3", route("10.0.9.0/24", 1))
    assert rig.loops("10.0.9.1")


def test_with_no_devices_named_the_addresses_are_those_of_the_tutorials():
    found = [
        (r.switch, r.device_id, str(r.listen), str(r.address))
        for r in routes(P4RuntimeConfig(), {"a": 0, "b": 1})
    ]
    assert found == [
        ("a", 0, "tcp:127.0.0.1:9559", "tcp:127.0.0.1:50051"),
        ("b", 1, "tcp:127.0.0.1:9559", "tcp:127.0.0.1:50052"),
    ]
    spellings = ["SSL:sw1", "[::1]", "tcp:[::1]:7", " sw1:7 "]
    assert [str(parse_grpc_address(text)) for text in spellings] == [
        "ssl:sw1:9559",
        "tcp:[::1]:9559",
        "tcp:[::1]:7",
        "tcp:sw1:7",
    ]


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("--device s1", "", "--device: expected SWITCH=ADDRESS"),
        ("--device s1=AT,id=-1", "", '--device: "-1" is not a device id'),
        ("--device s1=AT --device s1=AT", "", '--device: "s1" is given twice'),
        ("--device s11=AT", "", '--device: no switch is named "s11" (did you mean "s1"?)'),
        ("--device s1=AT,id=1", "", "s1 has the device id 1 too, so give one of them its own `listen`"),
        ("--listen AT", "", "is where the proxy itself listens"),
        ("--listen 127.0.0.1:99999", "", "--listen: 99999 is not a TCP port"),
        ("--listen BUSY", "", "Address already in use"),
        ("--listen ssl:127.0.0.1:0", "", "needs private_key and certificate"),
        ("--listen ssl:127.0.0.1:0 -p no.pem --certificate no.pem", "", "no.pem"),
        ("--device s1=ssl:AT", "", "needs ca_cert"),
        ("", "invariants: [lop]", 'veriproxy.yaml:4: invariants[0].check: no invariant is named "lop"'),
        ("", {"timeout": 0}, "veriproxy.yaml:1: p4runtime.timeout: expected more than 0"),
        (
            "",
            {"devices": {"s1": {"adress": "x"}}},
            'devices.s1.adress: unknown key (did you mean "address"?)',
        ),
        ("", {"ssl": {"device": {"ca": "x"}}}, "p4runtime.ssl.device.ca: unknown key"),
    ],
)
def test_a_mistake_is_named_with_its_place(rig, flags, text, message):
    config = rig.configure(text) if isinstance(text, str) else rig.configure(**text)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        flags = flags.replace("AT", f"127.0.0.1:{rig.devices['s1'].port}")
        flags = flags.replace("BUSY", f"127.0.0.1:{busy.getsockname()[1]}")
        result = CliRunner().invoke(main, ["p4", "run", str(rig.folder), "-c", str(config), *flags.split()])
    assert result.exit_code == 2, result.output
    assert message in result.stderr


def test_tls_on_both_sides_admits_only_controllers_that_the_authority_has_signed(rig):
    def issue(name, *signer):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-addext", f"subjectAltName=DNS:{name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "99"]
        command = ["openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *signer]
        subprocess.run(command, cwd=rig.scratch, check=True, capture_output=True)
        return tuple((rig.scratch / f"{name}.{suffix}").read_bytes() for suffix in ("key", "pem"))

    (_, authority), stranger = issue("ca"), issue("stranger")
    _, switch, controller = (
        issue(n, "-CA", "ca.pem", "-CAkey", "ca.key") for n in ("proxy", "switch", "app")
    )
    device = rig.devices["s3"]
    device.stop()
    device.credentials = grpc.ssl_server_credentials([switch], authority, require_client_auth=True)
    devices = {name: f"127.0.0.1:{each.port}" for name, each in rig.devices.items()}
    devices["s3"] = {"address": f"ssl:127.0.0.1:{device.start().port}", "server_name": "switch"}
    files = {"private_key": "proxy.key", "certificate": "proxy.pem", "ca_cert": "ca.pem"}
    rig.start(listen="ssl:127.0.0.1:0", devices=devices, ssl=files)

    def connect(*identity):
        credentials = grpc.ssl_channel_credentials(authority, *identity)
        address, options = (
            f"127.0.0.1:{rig.proxy.addresses['s3'].port}",
            [("grpc.ssl_target_name_override", "proxy")],
        )
        return rig.connect("s3", rig.enter_context(grpc.secure_channel(address, credentials, options)))

    for attempt in (connect, lambda: connect(*stranger), lambda: rig.connect("s3")):
        with pytest.raises(grpc.RpcError):
            attempt()
    batch = [route("10.0.3.3/32", 1, MODIFY), route("10.9.0.0/16", 1)]
    assert connect(*controller).write(*batch) == ["PERMISSION_DENIED", "OK"]
