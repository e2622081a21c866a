"""Reads Linux routers in network namespaces into the files of a snapshot. It changes nothing."""
