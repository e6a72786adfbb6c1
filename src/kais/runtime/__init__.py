"""Holds what every service runs on: its context, background tasks, deadlines, quotas, budgets and metrics."""
