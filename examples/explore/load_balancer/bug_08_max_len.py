"""Bug VIII: the rules of a transition ask for 0 bytes, which meant the whole packet before OpenFlow 1.0."""

from wildcards import Balancer


class AsksForNothing(Balancer):
    INSPECTED_BYTES = 0
