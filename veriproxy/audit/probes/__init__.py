"""Probes: packets that test the rules, and the headers, that live traffic leaves alone."""
