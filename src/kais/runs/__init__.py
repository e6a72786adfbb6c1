"""Writes what a run leaves behind: its logs, summary and report."""
