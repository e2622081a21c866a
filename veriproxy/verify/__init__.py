"""Applies changes to the model, runs invariants on what they affect, and gives verdicts."""
