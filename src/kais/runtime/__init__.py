"""Holds what every service runs on: its context, background tasks, quotas and metrics."""
