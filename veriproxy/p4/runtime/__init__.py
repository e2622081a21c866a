"""The proxy for P4Runtime: it relays every call, and verifies writes on the way."""
