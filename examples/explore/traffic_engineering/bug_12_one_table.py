"""Bug XII: the statistics handler picks one table for all flows, so high load just moves to other links."""

from repaired import ALWAYS_ON, ON_DEMAND, TrafficEngineer


class HasOneTable(TrafficEngineer):
    table = ALWAYS_ON

    def load_is_high(self):
        self.table = ON_DEMAND

    def load_is_low(self):
        self.table = ALWAYS_ON

    def choose_table(self):
        return self.table
