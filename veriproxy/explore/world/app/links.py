"""os-ken's topology service, which learns the configuration's links without sending LLDP."""

from typing import Any, ClassVar

from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.topology import event, switches


class Switches(switches.Switches):  # type: ignore[misc]
    """A link appears once both its ports are known to be up, and goes when either is known to be down."""

    _EVENTS: ClassVar[list[type]] = [*switches.Switches._EVENTS, event.EventHostMove]
    wiring: tuple[tuple[int, int, int, int], ...] = ()  # each link's datapath id and port, at both ends

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])  # type: ignore[untyped-decorator]
    def state_change_handler(self, ev: Any) -> None:
        super().state_change_handler(ev)
        self._discover()

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def port_status_handler(self, ev: Any) -> None:
        super().port_status_handler(ev)
        self._discover()

    def _discover(self) -> None:
        for ends in self.wiring:
            source, target = self._get_port(*ends[:2]), self._get_port(*ends[2:])
            if source is None or target is None:
                continue
            link, live = switches.Link(source, target), source.is_live() and target.is_live()
            if live and link not in self.links:
                self.links[link] = 0.0
                self.links._map[source][target] = link
                self.send_event_to_observers(event.EventLinkAdd(link))
            elif not live and link in self.links:
                self.links.link_down(link)
                self.send_event_to_observers(event.EventLinkDelete(link))
