"""What `veriproxy demo` does and says. Each line with "ok" is checked on the running network."""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from itertools import count
from textwrap import indent
from typing import Any

from veriproxy.lab.controller import Route
from veriproxy.lab.errors import LabError
from veriproxy.lab.ring import HOST_PORT, ONWARD_PORT, SWITCHES, Ring

_FLOW_MOD_FAILED_EPERM = (5, 4)
_IPV4_DESTINATION = slice(30, 34)  # in an untagged frame

_MAP = """\
       h1            h2            h3          h3 has 10.0.3.0/24, and so on.
       |1            |1            |1
  +-3 s1 2--------3 s2 2--------3 s3 2-+       The policy: block a loop,
  +------------------------------------+       alarm on a black hole.
"""


class Story:
    """Tells its three parts through `say`. Raises LabError as soon as a claim turns out false."""

    def __init__(self, ring: Ring, say: Callable[[str], None]) -> None:
        self._ring = ring
        self._say = say
        self._events_seen = 0
        self._output_seen = 0

    def tell(self) -> None:
        ring = self._ring
        self._say(
            f"\n  Open vSwitch --> veriproxy (port {ring.proxy_port})"
            f" --> os-ken controller (port {ring.controller_port})\n\n{_MAP}"
        )
        self._safe_routes()
        self._loop()
        self._black_hole()

    def encores(self) -> Iterator[None]:
        """Each step has the controller do one more thing to watch on the status page, without end."""
        for number in count():
            switch, subnet = list(SWITCHES.items())[number % len(SWITCHES)]
            mistake = Route(f"10.0.{subnet}.64/26", ONWARD_PORT, priority=20)
            errors = self._ring.controller.add(subnet, mistake)
            self._claim(errors == [_FLOW_MOD_FAILED_EPERM], f"A loop is blocked: {switch} add {mistake}")
            yield
            route = _route((subnet % len(SWITCHES)) + 1, ONWARD_PORT)
            self._send("delete", switch, route)
            self._say(
                f"   The controller deletes {switch}'s route to {route.subnet}, which makes a black hole."
            )
            yield
            self._send("add", switch, route)
            self._say("   The controller puts the route back.")
            yield

    def _safe_routes(self) -> None:
        self._say("1. Safe rules pass. The controller routes each subnet round the ring to its host.")
        for subnet in SWITCHES.values():
            for back in range(len(SWITCHES)):  # from the last hop to the first, so that no packet is lost
                switch = list(SWITCHES)[subnet - 1 - back]
                self._send("add", switch, _route(subnet, ONWARD_PORT if back else HOST_PORT))
        counts = [len(self._ring.ovs.flows(switch)) for switch in SWITCHES]
        self._claim(counts == [3, 3, 3], "All 9 rules are in the switches' tables.")
        self._claim(self._arrives("10.0.3.1"), "A packet from h1 to 10.0.3.1 arrives at h3.")

    def _loop(self) -> None:
        mistake = Route("10.0.3.128/25", ONWARD_PORT, priority=20)
        self._say("\n2. A loop is blocked. The controller tells s3 to send half of h3's subnet on to s1.")
        self._skip_reports()
        errors = self._ring.controller.add(SWITCHES["s3"], mistake)
        self._claim(
            errors == [_FLOW_MOD_FAILED_EPERM], "The controller got FLOW_MOD_FAILED before its barrier reply."
        )
        event = self._show_report("BLOCKED", event="violation", invariant="loop", action="block")
        exact = event["packets"] == [{"match": f"ip,nw_dst={mistake.subnet}", "except": []}]
        self._claim(exact, "The event names exactly the packets that would loop.")
        table = self._ring.ovs.flows("s3")
        absent = len(table) == 3 and not any(mistake.subnet in rule for rule in table)
        self._claim(absent, "The rule is not on the switch. This is `ovs-ofctl dump-flows s3`:")
        self._say(indent("\n".join(table), " " * 9))
        self._claim(self._arrives("10.0.3.200"), "A packet from h1 to 10.0.3.200 still arrives at h3.")

    def _black_hole(self) -> None:
        route = _route(3, ONWARD_PORT)
        self._say("\n3. A black hole raises an alarm. The controller deletes s2's route to h3.")
        self._skip_reports()
        self._send("delete", "s2", route)
        alarm = self._show_report("ALARM", event="violation", invariant="blackhole", action="alarm")
        self._claim(
            str(route) not in self._ring.ovs.flows("s2"), "The change went through: s2 lacks the rule."
        )
        self._claim(
            self._dies_at_s2("10.0.3.2"), "A packet from h1 to 10.0.3.2 reaches s2 and is lost there."
        )

        self._say("\n   The controller puts the route back.")
        self._send("add", "s2", route)
        self._show_report("RESOLVED", event="resolved", id=alarm["id"])
        self._claim(self._arrives("10.0.3.2"), "The same packet now arrives at h3.")

    def _claim(self, holds: bool, claim: str) -> None:
        if not holds:
            raise LabError(f"this should hold, but does not: {claim}")
        self._say(f"   ok  {claim}")

    def _send(self, command: str, switch: str, route: Route) -> None:
        controller = self._ring.controller
        if errors := (controller.add if command == "add" else controller.delete)(SWITCHES[switch], route):
            raise LabError(
                f"{switch} {command} {route} was refused, with the error type and code {errors[0]}"
            )

    def _skip_reports(self) -> None:
        self._events_seen = len(self._ring.events())
        self._output_seen = len(self._ring.proxy.output())

    def _show_report(self, label: str, **wanted: object) -> dict[str, Any]:
        """Waits for the proxy to record such an event, and repeats what it printed."""
        proxy = self._ring.proxy

        def recorded() -> dict[str, Any] | None:
            events = self._ring.events()[self._events_seen :]
            return next((event for event in events if wanted.items() <= event.items()), None)

        event = proxy.wait_for(recorded, f"an event with {wanted}")
        proxy.wait_for(lambda: label in proxy.output()[self._output_seen :], f"the proxy to print {label}")
        self._say("\n" + indent(proxy.output()[self._output_seen :], "   | "))
        self._skip_reports()
        return event

    def _send_from_h1(self, address: str) -> None:
        self._ring.ovs.inject(f"s1:{HOST_PORT}", f"udp,nw_src=10.0.1.1,nw_dst={address},nw_ttl=64")

    def _at_h3(self) -> list[str]:
        """The destination of each packet that h3 has received."""
        return [
            str(IPv4Address(frame[_IPV4_DESTINATION])) for frame in self._ring.ovs.captured(f"s3:{HOST_PORT}")
        ]

    def _arrives(self, address: str) -> bool:
        before = len(self._at_h3())
        self._send_from_h1(address)
        return self._ring.proxy.wait_for(lambda: self._at_h3()[before:], "a packet to reach h3") == [address]

    def _dies_at_s2(self, address: str) -> bool:
        ovs = self._ring.ovs

        def counters() -> tuple[int, int]:
            return ovs.received("s2:3"), ovs.sent(f"s2:{HOST_PORT}") + ovs.sent(f"s2:{ONWARD_PORT}")

        received, sent = counters()
        self._send_from_h1(address)
        self._ring.proxy.wait_for(lambda: ovs.received("s2:3") > received, "a packet to reach s2")
        return counters() == (received + 1, sent)


def _route(subnet: int, port: int) -> Route:
    return Route(f"10.0.{subnet}.0/24", port)
