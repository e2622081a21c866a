"""The process: its start, its end, and peers that are down, slow or wrong. The switches here are sockets."""

import signal
import socket
import subprocess
from contextlib import closing, suppress

import pytest

from tests.openflow.transcript import EDGE, HELLO, add, barrier, echo, replies
from tests.proxy.harness import OF13, Controller, Peer, message, proxy_in_thread, start_proxy
from tests.support import VERIPROXY, free_ports
from veriproxy.formats.config import Address, Channel, Config
from veriproxy.verify.verifier import Verifier


def dial(port):
    return Peer(socket.create_connection(("127.0.0.1", port)))


def connect(port, controller, datapath_id=1):
    """Both ends of a new channel, after the proxy has read the switch."""
    switch = dial(port)
    upstream = Peer(controller.accept_socket())
    switch.send(HELLO)
    assert (switch.receive(), upstream.receive()) == (controller.hello, HELLO)
    for _ in range(6):  # who it is, and then a reading
        switch.send(*replies(switch.receive(), datapath_id=datapath_id))
    switch.send(echo())
    assert upstream.receive() == echo()
    return switch, upstream


@pytest.fixture
def controller():
    with Controller() as listening:
        yield listening


def run(folder, *arguments):
    done = subprocess.run(
        [*VERIPROXY, "run", *arguments], cwd=folder, capture_output=True, text=True, timeout=60
    )
    assert "Traceback" not in done.stderr
    assert "listening on" not in done.stdout
    return done.returncode, done.stderr


def test_a_port_in_use_ends_with_status_2_and_the_cause(tmp_path, controller):
    status, said = run(tmp_path, "--listen", f"tcp:127.0.0.1:{controller.port}")
    assert status == 2
    assert f"can't listen on tcp:127.0.0.1:{controller.port}: Address already in use" in said


@pytest.mark.parametrize(
    ("config", "flags", "cause"),
    [
        ("swiches: {s1: 1}", (), "veriproxy.yaml:1"),
        ("invariants: [{check: lop}]", (), "loop"),
        ("{}", ("-c", "missing.yaml"), "missing.yaml"),
        ("{}", ("--controller", "6653"), "--controller: "),
        ("{}", ("--events", "no/such/folder"), "can't write the events file"),
        ("channels: [{listen: 'tcp:127.0.0.1:1'}, {listen: 'tcp:127.0.0.1:2'}]", (), "--listen: "),
    ],
)
def test_a_bad_configuration_ends_with_status_2_and_the_cause(tmp_path, config, flags, cause):
    (tmp_path / "veriproxy.yaml").write_text(config)
    status, said = run(tmp_path, "--listen", "tcp:127.0.0.1:0", *flags)
    assert status == 2
    assert cause in said


def test_the_proxy_refuses_to_be_its_own_controller(tmp_path):
    [port] = free_ports(1)
    status, said = run(tmp_path, "--listen", f"tcp:127.0.0.1:{port}", "--controller", f"tcp:localhost:{port}")
    assert status == 2
    assert "where the proxy itself listens" in said


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly(workspace, controller, number):
    proxy = start_proxy(workspace, controller.port)
    switch, upstream = connect(proxy.port, controller)
    proxy.process.popen.send_signal(number)
    with closing(switch), closing(upstream):
        assert switch.receive() == upstream.receive() == b""
    assert proxy.process.popen.wait(30) == 0
    assert "Traceback" not in proxy.output()


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        ("switches: {s1: 1, s2: 2}", "no links are configured, so"),
        ("{switches: {s1: 1, s2: 2, s3: 3}, links: [[s1:1, s2:1]]}", "no links are configured for s3,"),
        ("links: [[s1:1, s2:1]]", "no datapath id is configured for s1, s2,"),
    ],
)
def test_it_says_at_start_what_it_cannot_check(workspace, controller, config, warning):
    assert warning in start_proxy(workspace, controller.port, config).output()


def test_while_the_controller_is_down_switches_are_hung_up_on_and_the_log_says_so_once(workspace):
    [port] = free_ports(1)
    proxy = start_proxy(workspace, port)
    for _ in range(20):
        with closing(dial(proxy.port)) as switch:
            assert switch.receive() == b""
    with Controller(port=port) as controller:
        connect(proxy.port, controller)
    assert proxy.output().count("can't reach the controller") == proxy.output().count("is back") == 1


def test_a_malformed_frame_closes_only_its_own_connection(workspace, controller):
    proxy = start_proxy(workspace, controller.port, "switches: {s1: 1, s2: 2}")
    (bad, bad_upstream), (good, good_upstream) = (connect(proxy.port, controller, n) for n in (1, 2))
    bad.send(b"\x04\x0a\x00\x03\0\0\0\0")
    assert bad.receive() == bad_upstream.receive() == b""
    assert "s1 disconnected: the switch sent a malformed frame" in proxy.output()
    good_upstream.send(add("10.0.0.0/8", EDGE))
    assert good.receive() == add("10.0.0.0/8", EDGE)


@pytest.mark.parametrize("slow", ["switch", "controller"])
def test_a_slow_reader_stops_the_sender_and_loses_nothing_even_if_that_hangs_up(workspace, controller, slow):
    proxy = start_proxy(workspace, controller.port)
    switch, upstream = connect(proxy.port, controller)
    sender, reader = (upstream, switch) if slow == "switch" else (switch, upstream)

    def numbered(number):
        return message(OF13, 200, number, number.to_bytes(4) * 8000)

    sender.socket.settimeout(0.5)
    count = 0
    with suppress(TimeoutError):
        while count < 10_000:  # 320 MB, if nothing pushes back
            sender.send(numbered(count))
            count += 1
    assert count < 10_000
    sender.socket.shutdown(socket.SHUT_WR)
    for number in range(count):
        assert reader.receive() == numbered(number)
    assert reader.receive() == b""


def test_an_exception_ends_one_connection_and_the_proxy_goes_on(controller, monkeypatch):
    config = Config(channels=(Channel(Address("127.0.0.1", 0), Address("127.0.0.1", controller.port)),))
    verifier, notes = Verifier(config.topology), []
    with proxy_in_thread(config, verifier, notes) as port:
        switch, upstream = connect(port, controller)
        with monkeypatch.context() as patch:
            patch.setattr("veriproxy.openflow.gate.Gate.receive", lambda *_: 1 / 0)
            upstream.send(message(OF13, 4))
            assert switch.receive() == upstream.receive() == b""
        again, upstream = connect(port, controller)
        upstream.send(barrier())
        assert again.receive() == barrier()
    assert any("internal error" in note and "ZeroDivisionError" in note for note in notes)
