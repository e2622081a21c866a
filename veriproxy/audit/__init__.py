"""Compares what the switches really do with the model."""
