"""Turns a packet capture of control channels into a History: segments, messages, events, then steps."""
