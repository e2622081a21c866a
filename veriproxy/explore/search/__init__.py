"""Visits the states of a system: all of them, a sound reduction of them, or a sample."""
