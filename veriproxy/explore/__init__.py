"""Finds a controller app's bugs before it is deployed, by exploring the runs of a model of its network."""
