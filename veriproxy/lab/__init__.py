"""A private Open vSwitch network, for the demo, tests and benchmarks."""
