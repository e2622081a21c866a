"""The proxy's HTTP side: the status page, its read-only API, and the health check."""
