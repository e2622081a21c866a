"""The OpenFlow channel without I/O: wire messages to and from the model, and the state machine."""
