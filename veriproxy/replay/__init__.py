"""Runs a recorded trace of changes through the Verifier, and measures it."""
