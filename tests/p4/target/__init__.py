"""A v1model target for tests: it runs BMv2's JSON on concrete packets, and serves P4Runtime.

It follows the source and documents of p4lang/behavioral-model, and imports nothing from veriproxy, so that
the model is compared with something independent.

    network = Network.load(folder)                      # as p4lang/tutorials lays it out
    network.switches["s2"].write(entry)                 # behind the controller's back
    [arrival] = network.send("h1", frame)               # arrival.host, .frame, .hops

`wire.Wire` joins its ports to real interfaces, and `server.Device` is one switch's P4Runtime server.
`python -m tests.p4.target` does both in a process of its own.
"""

from tests.p4.target.network import Arrival, Hop, Network
from tests.p4.target.program import Program
from tests.p4.target.switch import Switch
from tests.p4.target.tables import Entry, Table

__all__ = ["Arrival", "Entry", "Hop", "Network", "Program", "Switch", "Table"]
