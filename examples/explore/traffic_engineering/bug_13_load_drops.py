"""Bug XIII: once the load has dropped, the app no longer expects packets on the on-demand paths."""

from repaired import ALWAYS_ON, ON_DEMAND, TrafficEngineer


class ForgetsOnDemandPaths(TrafficEngineer):
    def possible_tables(self):
        return [ALWAYS_ON, ON_DEMAND] if self.busy else [ALWAYS_ON]
