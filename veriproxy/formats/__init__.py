"""Files to and from the model: the configuration, flow dumps, snapshots and traces."""
