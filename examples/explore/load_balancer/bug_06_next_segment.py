"""Bug VI: in a transition a connection gets its rule, but the segment that asked for it is not sent on."""

from wildcards import Balancer


class KeepsNextSegment(Balancer):
    def segment_in(self, msg, client, segment):
        if self.previous is None:
            super().segment_in(msg, client, segment)
        else:
            self.assign(client, segment)
