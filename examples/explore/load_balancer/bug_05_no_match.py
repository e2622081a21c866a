"""Bug V: segments that match no rule are ignored, and before the first policy no segment matches one."""

from os_ken.ofproto import ofproto_v1_3 as ofp
from wildcards import Balancer


class IgnoresMisses(Balancer):
    def segment_in(self, msg, client, segment):
        if msg.reason == ofp.OFPR_ACTION:
            super().segment_in(msg, client, segment)
