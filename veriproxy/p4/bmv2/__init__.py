"""Reads what p4c writes for BMv2: the program as JSON, and its P4Info."""

from veriproxy.p4.bmv2.reader import parse_program, read_program

__all__ = ["parse_program", "read_program"]
