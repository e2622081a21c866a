"""Runs an unmodified os-ken or Ryu app as a function of its state and one input."""
