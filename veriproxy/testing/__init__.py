"""Tests an invariant without a switch. It needs no test framework; pytest has it as `veriproxy_network`."""

from veriproxy.testing.network import Network

__all__ = ["Network"]
