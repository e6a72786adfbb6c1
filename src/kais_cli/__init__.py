"""Implements the `kais` command, which is the only place that puts services together."""
