"""Simulates a cluster, event by event."""
