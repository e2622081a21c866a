"""Traffic engineering's own property. It works out the load itself, and reads nothing of the app."""

from os_ken.ofproto.ofproto_v1_3_parser import OFPPortStatsReply

from veriproxy.explore import on_event
from veriproxy.explore.world import Commanded, Handled

HIGH_LOAD = 1_000_000_000  # bytes between two replies: 80% of 1 Gb/s for 10 s
ALWAYS_ON, ON_DEMAND = {"s1", "s2"}, {"s1", "s2", "s3"}


@on_event(Handled)
def correct_routing_table(event, run):
    """A new flow gets rules on just one path: the always-on one, or under high load each path as often."""
    memory = run.memory
    if isinstance(reply := event.message.parsed(), OFPPortStatsReply):
        sent = reply.body[0].tx_bytes
        memory["busy"] = sent - memory.get("sent", 0) > HIGH_LOAD
        memory["sent"] = sent
        if not memory["busy"]:
            memory.pop("lead", None)
        return
    switches = {e.switch for e in run.events if isinstance(e, Commanded) and e.message.kind == "flow_mod"}
    if event.message.kind != "packet_in" or switches in (set(), {event.switch}):
        return
    flow = event.message.packet
    if switches not in (ALWAYS_ON, ON_DEMAND):
        yield f"{flow} got rules on {', '.join(sorted(switches))}, which is no path"
    elif memory.get("busy"):
        memory["lead"] = memory.get("lead", 0) + (1 if switches == ON_DEMAND else -1)
        if abs(memory["lead"]) > 1:
            path = "on-demand" if switches == ON_DEMAND else "always-on"
            yield f"under high load the flows are not split evenly: {flow} took the {path} path too"
    elif switches == ON_DEMAND:
        yield f"{flow} took the on-demand path under low load"
