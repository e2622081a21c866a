"""Bug XI: the app trusts that a path's rules are in place before its packets come."""

from repaired import TrafficEngineer


class IgnoresEarlyPackets(TrafficEngineer):
    def early_packet(self, msg, ip):
        pass
