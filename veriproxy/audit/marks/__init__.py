"""What postcards and probes add to Open vSwitch, and how it is kept from the controller and the model.

Each rule gets a *tag*: four actions ahead of its own, which show its identity to a reserved table. A *catch*
in table 0 flags chosen packets and probes in a register. For those, the reserved table sends a *card*.
"""
