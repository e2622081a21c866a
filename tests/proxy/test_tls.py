"""TLS on both sides and the `allow` list, with ovs-pki's certificates."""

import hashlib
import re
import signal
import socket
import ssl
from contextlib import closing, suppress

import pytest

from tests.openflow.transcript import HELLO
from tests.proxy.harness import OF13, Controller, RunningProxy, message, proxy_in_thread
from tests.proxy.pki import Pki
from tests.proxy.wired import Wired, dial
from tests.support import VERIPROXY, free_ports, wait_for
from veriproxy.errors import InputError
from veriproxy.formats.config import load_config
from veriproxy.lab.ovs import find_program
from veriproxy.proxy.setup import prepare
from veriproxy.verify.verifier import Verifier


@pytest.fixture(scope="module")
def pki(ovs_installed, tmp_path_factory):
    return Pki.create(tmp_path_factory.mktemp("pki"), switches=["sw1", "sw2"], controllers=["ctl"])


def configured(folder, text):
    (folder / "veriproxy.yaml").write_text(text)
    return load_config(folder / "veriproxy.yaml")


def test_open_vswitch_and_its_controller_talk_through_the_proxy_over_tls_if_allowed(ovs, pki):
    workspace, [port] = ovs.workspace, free_ports(1)
    key, certificate, authority = pki.files("ctl", "switch")
    pem = ("-p", key, "-c", certificate, "-C", authority, f"--unixctl={workspace.path}/controller.ctl")
    controller = workspace.start(
        "controller", find_program("ovs-testcontroller"), *pem, "-O", "OpenFlow13", f"pssl:{port}:127.0.0.1"
    )
    path, events = workspace.path / "proxy.yaml", workspace.path / "proxy.jsonl"

    def allow(first, second):
        entries = [f"{{switch: {s}, certificate: {pki.certificate(c)}}}" for s, c in (first, second)]
        far = pki.yaml("sw2", "controller")
        path.write_text(f"switches: {{s1: 1}}\nssl: {{controller: {{{far}}}}}\nallow: [{', '.join(entries)}]")

    allow(("s1", "sw1"), (2, "sw2"))
    flags = ("-p", key, "--certificate", certificate, "-C", authority, "--events", events)
    addresses = ("--listen", "pssl:0:127.0.0.1", "--controller", f"ssl:127.0.0.1:{port}")
    process = workspace.start("proxy", *VERIPROXY, "run", "-c", path, *flags, *addresses)
    listening = process.wait_for(lambda: re.search(r"listening on (ssl:\S+),", process.output()), "the proxy")
    proxy = RunningProxy(process, 0, events)
    ovs.vsctl("set-ssl", *pki.files("sw1", "controller"))
    for name in ("s1", "s2"):
        ovs.add_bridge(name, ports=[1, 2])
        ovs.set_controller(name, listening[1])
    controller.wait_for(lambda: ovs.flows("s1"), "the controller's table-miss rule")
    ovs.inject("s1:1", "udp,dl_src=00:00:00:00:00:01,dl_dst=00:00:00:00:00:02")
    assert wait_for(lambda: ovs.sent("s1:2")) == 1
    proxy.wait_for_output(
        '`allow` gives the datapath id 0000000000000002 another certificate than this one, of "sw1'
    )
    assert ovs.flows("s2") == []

    allow(("s1", "sw2"), (2, "sw1"))
    process.popen.send_signal(signal.SIGHUP)
    proxy.wait_for_output("s1 disconnected: `allow` gives")
    controller.wait_for(lambda: ovs.flows("s2"), "the controller's table-miss rule")
    assert "internal error" not in proxy.output()


@pytest.fixture
def guarded(pki, tmp_path, monkeypatch):
    """A proxy that listens with TLS: its port, its controller and its notes."""
    monkeypatch.setattr("tests.proxy.harness._LISTENING", re.compile(r"listening on ssl:[\d.]+:(\d+),"))
    der = ssl.PEM_cert_to_DER_cert(re.search("(?s)-----BEGIN.*", pki.certificate("sw2").read_text())[0])
    digest = hashlib.sha256(der).hexdigest()
    with Controller() as controller:
        config = configured(
            tmp_path,
            f"channels: [{{listen: 'ssl:127.0.0.1:0', controller: 'tcp:127.0.0.1:{controller.port}'}}]\n"
            f"ssl: {{{pki.yaml('ctl', 'switch')}}}\n"
            f"allow: [{{switch: 1, common_name: sw1}}, {{switch: 2, fingerprint: {digest}}}]",
        )
        with proxy_in_thread(config, Verifier(config.topology), notes := []) as port:
            yield port, controller, notes
    assert not [note for note in notes if "internal error" in note]


def test_a_failed_handshake_is_explained_and_never_reaches_the_controller(pki, guarded, monkeypatch):
    port, controller, notes = guarded
    distrustful = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    distrustful.check_hostname = False
    for context, cause in [
        (None, "it speaks OpenFlow without TLS"),
        (pki.context(None, "controller"), "it sent no certificate"),
        (pki.context("ctl", "controller"), "its certificate is not signed by the ca_cert"),
        (distrustful, "it doesn't trust the proxy's certificate"),
    ]:
        with suppress(OSError), closing(dial(port, context)) as switch:
            switch.send(HELLO)
            assert switch.receive() == b""
        wait_for(lambda cause=cause: f"TLS with a switch at 127.0.0.1 failed: {cause}" in notes[-1])
    monkeypatch.setattr("veriproxy.proxy.tls.HANDSHAKE_TIMEOUT", 0.01)
    with closing(dial(port)) as silent:
        assert silent.receive() == b""
    assert notes[-1].endswith("the handshake took over 0.01 s")
    assert controller._greeted.empty()


@pytest.mark.parametrize(("name", "datapath_id"), [("sw2", 1), ("sw1", 2), ("sw1", 3)])
def test_a_certificate_claims_only_its_own_datapath_id(pki, guarded, name, datapath_id):
    port, controller, notes = guarded
    with closing(dial(port, pki.context(name, "controller"))) as switch, pytest.raises(OSError):
        Wired.connect(switch, controller, datapath_id)
    assert (
        f"the datapath id {datapath_id:016x}"
        in wait_for(lambda: [one for one in notes if "refused" in one])[0]
    )


@pytest.mark.parametrize(("name", "datapath_id"), [("sw1", 1), ("sw2", 2)])
def test_a_slow_tls_reader_gets_all_that_was_sent_before_a_hang_up(pki, guarded, name, datapath_id):
    port, controller, _ = guarded
    wired = Wired.connect(dial(port, pki.context(name, "controller")), controller, datapath_id)
    switch, upstream = wired.switch, wired.upstream

    def numbered(number):
        return message(OF13, 200, number, number.to_bytes(4) * 8000)

    upstream.socket.settimeout(0.3)
    count = 0
    with suppress(TimeoutError):
        while count < 10_000:
            upstream.send(numbered(count))
            count += 1
    assert count < 10_000
    upstream.socket.shutdown(socket.SHUT_WR)
    with closing(switch), closing(upstream):
        relayed = (frame for frame in iter(switch.receive, b"") if frame[1] == 200)
        assert [frame == numbered(number) for number, frame in enumerate(relayed)] == [True] * count


@pytest.mark.parametrize(
    ("own", "authority", "cause"),
    [
        ("sw1", "switch", "is not signed by the ca_cert"),
        ("ctl", "controller", "trust the proxy's certificate"),
    ],
)
def test_a_controller_and_a_proxy_that_distrust_each_other_say_which(pki, tmp_path, own, authority, cause):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        far = f"ssl:127.0.0.1:{listener.getsockname()[1]}"
        text = f"channels: [{{listen: 'tcp:127.0.0.1:0', controller: '{far}'}}]"
        config = configured(tmp_path, f"{text}\nssl: {{{pki.yaml(own, authority)}}}")
        with proxy_in_thread(config, Verifier(config.topology), notes := []) as port, closing(dial(port)):
            with pytest.raises(OSError):
                pki.context("ctl", "switch").wrap_socket(listener.accept()[0], server_side=True)
            wait_for(lambda: any(cause in note for note in notes))


def test_a_controller_without_tls_is_explained(pki, tmp_path):
    with Controller() as controller:
        config = configured(
            tmp_path,
            f"channels: [{{listen: 'tcp:127.0.0.1:0', controller: 'ssl:127.0.0.1:{controller.port}'}}]\n"
            f"ssl: {{ca_cert: {pki.authority('controller')}}}",
        )
        with (
            proxy_in_thread(config, Verifier(config.topology), notes := []) as port,
            closing(dial(port)) as switch,
        ):
            assert switch.receive() == b""
    assert "TLS with the controller at 127.0.0.1 failed: it speaks OpenFlow without TLS" in notes[-1]


def listening_with(pki, folder, **changed):
    files = dict(zip(("private_key", "certificate", "ca_cert"), pki.files("ctl", "switch"), strict=True))
    keys = "".join(f"  {key}: {path}\n" for key, path in (files | changed).items())
    return prepare(configured(folder, f"ssl:\n{keys}channels: [{{listen: 'ssl:127.0.0.1:0'}}]"))


def test_a_file_of_no_use_is_named_with_its_key_and_the_cause(pki, tmp_path):
    encrypted, cut = tmp_path / "encrypted.pem", tmp_path / "cut.pem"
    pki.call("openssl", "pkey", "-in", pki.key("ctl"), "-aes128", "-passout", "pass:test", "-out", encrypted)
    cut.write_text(pki.certificate("ctl").read_text()[:-200])
    for key, path, cause in [
        ("private_key", tmp_path / "absent.pem", "can't read it: No such file"),
        ("private_key", encrypted, "the key is encrypted"),
        ("private_key", pki.key("sw1"), "it is not the key of the certificate in"),
        ("private_key", pki.certificate("ctl"), "it holds no private key"),
        ("certificate", pki.key("ctl"), "it holds no certificate"),
        ("certificate", cut, "a certificate in it is damaged"),
        ("certificate", pki.resigned("ctl", 0), "the certificate expired on"),
        ("ca_cert", tmp_path, "it is not a regular file"),
    ]:
        with pytest.raises(InputError, match=re.escape(f": ssl.{key}: {path}: {cause}")):
            listening_with(pki, tmp_path, **{key: path})
    with pytest.raises(InputError, match=r"ssl:127.0.0.1:0 needs ca_cert under `ssl` \(or --ca-cert\)"):
        listening_with(pki, tmp_path, ca_cert="")


def test_a_certificate_that_ends_soon_is_warned_of_however_it_was_saved(pki, tmp_path):
    saved = tmp_path / "windows.pem"
    saved.write_text(pki.resigned("ctl", 5).read_text(), encoding="utf-16", newline="\r\n")
    [warning] = listening_with(pki, tmp_path, certificate=saved).warnings
    assert warning.startswith(f"{saved}: the certificate expires on")
