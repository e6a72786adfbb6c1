"""Replays a trace to a live cluster."""
