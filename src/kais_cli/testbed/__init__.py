"""Runs a whole cluster as processes on one machine."""
