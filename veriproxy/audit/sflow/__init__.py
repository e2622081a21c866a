"""Checks the packets that switches sample and report with sFlow version 5."""
