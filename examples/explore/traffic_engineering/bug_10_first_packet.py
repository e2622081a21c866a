"""Bug X: a new flow gets its rules, but its first packet is not sent on."""

from repaired import TrafficEngineer


class KeepsFirstPacket(TrafficEngineer):
    def new_flow(self, msg, ip):
        self.install_path(ip)
