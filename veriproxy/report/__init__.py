"""Findings and outcomes as text, JSON, event lines and pictures."""
