"""Verifies each OpenFlow rule change before the switch sees it."""
