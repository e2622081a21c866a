"""Concolic execution of an app's handlers, which finds the packets and counters that take each branch."""

from veriproxy.explore.concolic.discovery import Concolic

__all__ = ["Concolic"]
