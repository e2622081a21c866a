"""Apps load as they would under os-ken or Ryu, with their contexts and services; a broken one is reported."""

import pytest

from tests.explore.world.worlds import LINE, ONE, ends, logs, make, only, ping, run
from veriproxy import Topology
from veriproxy.errors import InputError
from veriproxy.explore.world import Call, Crashed, Fail, Received, Restore, Scenario, Wait, World
from veriproxy.explore.world.app import runtime

APP = "from os_ken.base.app_manager import OSKenApp\nclass App(OSKenApp):\n"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (b"x = 1\ndef f(:\n", r"app\.py:2: the app can't be imported: SyntaxError"),
        (
            b"\nimport no_such_module",
            r"app\.py:2: the app can't be imported: ModuleNotFoundError: .*no_such_module",
        ),
        (b"import sibling", r"sibling\.py:1: the app can't be imported: ZeroDivisionError"),
        (b"import sys\nsys.exit(4)", r"app\.py:2: the app can't be imported: SystemExit: 4"),
        (b"from ryu.app import simple_switch_13", r"put simple_switch_13\.py beside the app"),
        (b"from ryu.lib import nothing", r"No module named 'ryu\.lib\.nothing'"),
        (b"\xff\xfe\0\1", r"app\.py.*: the app can't be imported"),
        (b"", r"app\.py: the app defines no app"),
        (
            APP.encode() + b" def __init__(self): self.a.b = 1",
            r"app\.py:3: the app can't be started: AttributeError",
        ),
        (
            APP.encode() + b" OFP_VERSIONS = [5]",
            r"speak OpenFlow 1\.0 or 1\.3, but in OFP_VERSIONS App has 1\.4",
        ),
        (b"from ryu.lib import hub\nhub.StreamServer(('127.0.0.1', 0))", "the app opens a socket"),
        (b"from ryu.lib import hub\nhub.Queue().get()", "waits forever while it is being loaded"),
    ],
)
def test_an_app_that_does_not_load_is_reported_with_the_cause(tmp_path, source, message):
    (tmp_path / "app.py").write_bytes(source)
    (tmp_path / "sibling.py").write_text("1 / 0")
    with pytest.raises(InputError, match=message):
        World(tmp_path / "app.py", ONE)


def test_a_missing_app_and_an_empty_network_are_reported(tmp_path):
    with pytest.raises(InputError, match=r"nothing\.py: there is no such file"):
        World(tmp_path / "nothing.py", ONE)
    with pytest.raises(InputError, match="nothing to explore"):
        make(tmp_path, topology=Topology())


def test_a_file_with_a_byte_order_mark_and_windows_line_ends_loads(tmp_path):
    (tmp_path / "my-app.v2.py").write_bytes(b"\xef\xbb\xbf" + (APP + " pass").replace("\n", "\r\n").encode())
    assert World(tmp_path / "my-app.v2.py", ONE).version == 4
    assert World(tmp_path / "my-app.v2.py", ONE, Scenario(openflow="1.0")).version == 1


def test_an_app_in_a_package_imports_its_relatives(tmp_path):
    (package := tmp_path / "shop" / "apps").mkdir(parents=True)
    (package.parent / "__init__.py").write_text("")
    (package.parent / "names.py").write_text("NAME = 'relative'")
    (package / "__init__.py").write_text("")
    (package / "app.py").write_text(
        f"from ..names import NAME\nimport shop.names\n{APP} both = NAME, shop.names.NAME"
    )
    world = World(package / "app.py", ONE)
    assert world.app(world.initial).both == ("relative", "relative")


def test_a_ryu_sample_is_found_beside_the_app_and_rest_classes_load(tmp_path):
    (tmp_path / "simple_switch_13.py").write_text("NAME = 'sample'")
    top = """
    from ryu.app import simple_switch_13
    from ryu.app.wsgi import ControllerBase, WSGIApplication, route
    from ryu.exception import RyuException
    class Rest(ControllerBase):
        @route("a", "/a", methods=["GET"])
        def get(self, request): pass
    """
    body = """
    _CONTEXTS = {"wsgi": WSGIApplication}
    def init(self):
        self.contexts["wsgi"].register(Rest, {"app": self})
        self.log.append(simple_switch_13.NAME)
    """
    world = make(tmp_path, body, top=top)
    assert logs(world) == {("sample",)} and world.notes == ["the app's REST interface gets no requests"]


@pytest.mark.parametrize("version", ["1.0", "1.3"])
def test_the_handshake_goes_through_the_dispatchers_and_fills_dpset(tmp_path, version):
    body = """
    _CONTEXTS = {"dpset": dpset.DPSet}
    @set_ev_cls([ofp_event.EventOFPStateChange, ofp_event.EventOFPSwitchFeatures],
                ["handshake", "config", "main"])
    def any_state(self, ev): self.log.append(getattr(ev, "state", "features"))
    @set_ev_cls(dpset.EventDP, dpset.DPSET_EV_DISPATCHER)
    def entered(self, ev): self.log.append((self.contexts["dpset"].get(1).id, *(p.port_no for p in ev.ports)))
    """
    local = 0xFFFE if version == "1.0" else 0xFFFFFFFE
    world = make(tmp_path, body, top="from ryu.controller import dpset", version=version)
    assert logs(world) == {("handshake", "config", "features", "main", (1, 1, 2, local))}


def test_the_topology_service_has_the_links_and_follows_their_failures(tmp_path):
    body = """
    @set_ev_cls([event.EventLinkAdd, event.EventLinkDelete])
    def link(self, ev): self.log.append((type(ev).__name__, ev.link.src.dpid, ev.link.dst.port_no))
    def count(self):
        self.log.append((len(api.get_switch(self)), len(api.get_link(self)), len(api.get_host(self))))
    """
    steps = (
        Fail("s1:2"),
        Wait(),
        Call("count"),
        Wait(),
        Restore("s2:2"),
        Wait(),
        ping(),
        Wait(),
        Call("count"),
    )
    world = make(tmp_path, body, *steps, top="from ryu.topology import api, event", topology=LINE)
    up, down = ([(name, 1, 2), (name, 2, 2)] for name in ("EventLinkAdd", "EventLinkDelete"))
    assert logs(world) == {(*up, *down, (2, 0, 0), *up, (2, 2, 2))}


def test_several_apps_in_a_file_pass_events_to_each_other(tmp_path):
    top = """
    from ryu.controller.event import EventBase
    class Seen(EventBase):
        def __init__(self, port): self.port = port
    class Listener(app_manager.RyuApp):
        ports = []
        @set_ev_cls(Seen)
        def seen(self, ev): self.ports.append(ev.port)
    """
    body = "_EVENTS = [Seen]\ndef packet(self, msg): self.send_event_to_observers(Seen(port_of(msg)))"
    world = make(tmp_path, body, ping(), top=top)
    assert [world.app(state, "Listener").ports for state in ends(world)] == [[1]]
    with pytest.raises(InputError, match='no app is named "Listener"'):
        (alone := make(tmp_path, body, top=top, apps=("App",))).app(alone.initial, "Listener")


def test_a_synchronous_request_through_ofctl_waits_for_the_switch(tmp_path):
    body = """
    def packet(self, msg):
        request = parser.OFPFlowStatsRequest(msg.datapath)
        reply = api.send_msg(self, request, reply_cls=parser.OFPFlowStatsReply)
        self.log.append(len(reply.body))
    """
    assert logs(make(tmp_path, body, ping(2), top="import ryu.app.ofctl.api as api", counters=False)) == {
        (1, 1)
    }


def test_an_exception_is_an_event_and_the_controller_carries_on(tmp_path):
    body = "def packet(self, msg):\n Base.packet(self, msg)\n {}[object()]"
    _, events = run(make(tmp_path, body, ping()))
    first, second = only(Crashed, events)
    line = (tmp_path / "app.py").read_text().splitlines().index("     {}[object()]") + 1
    assert (first.handler, first.error, first.place) == (
        "Base._packet",
        "KeyError: <object object>",
        f"app.py:{line}",
    )
    assert first == second and "veriproxy" not in first.traceback.replace(str(tmp_path), "")
    assert [event.packet.kind for event in only(Received, events)] == ["ping", "pong"]


def test_a_message_that_cannot_be_serialised_is_the_handlers_exception(tmp_path):
    world = make(tmp_path, "def connected(self, dp): add(dp, [out('one')])")
    assert "struct.error" in only(Crashed, world.boot)[0].error


def test_an_interrupt_passes_through_a_handler(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(make(tmp_path, "def packet(self, msg): raise KeyboardInterrupt", ping()))


def test_what_an_app_prints_or_logs_is_dropped(tmp_path, capsys, caplog):
    body = (
        "def packet(self, msg): print(1); sys.stdout.write('2'); self.logger.error('3'); self.log.append(4)"
    )
    assert logs(make(tmp_path, body, ping(), top="import sys")) == {(4,)}
    assert capsys.readouterr() == ("", "") and not caplog.records


def test_a_handler_that_never_returns_is_stopped(tmp_path, monkeypatch):
    body = "def packet(self, msg):\n while True:\n  try: sum(range(99))\n  except BaseException: pass"
    world = make(tmp_path, body, ping())
    monkeypatch.setattr(runtime, "MOST_SECONDS", 0.05)
    with pytest.raises(InputError, match=r"has computed for 0\.05 s in packet \(app\.py:\d+\)"):
        run(world)


def test_an_endless_exchange_in_start_up_is_reported(tmp_path):
    body = "def connected(self, dp): dp.send_barrier()\n"
    body += "@on('BarrierReply')\ndef again(self, ev): self.dp.send_barrier()"
    with pytest.raises(InputError, match=r"app\.py: the app and the switches never stop talking"):
        make(tmp_path, body)


def test_a_call_of_a_method_that_the_app_lacks_is_reported(tmp_path):
    with pytest.raises(InputError, match=r'calls "rebalanse", but .* \(did you mean "rebalance"\?\)'):
        make(tmp_path, "def rebalance(self): pass", Call("rebalanse"))
