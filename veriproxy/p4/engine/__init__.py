"""Compiles P4 programs and their entries into the engine's rules.

`lowering` makes one graph of a program, from its parser to its ports, and `graph` cuts it down to what can
steer a packet. `layout` gives those fields their bits in the engine's header. `blocks` runs the code between
two tables symbolically, and `rules` makes one of the engine's tables of each P4 table or decision.
"""
