"""Holds the scheduler itself, as functions of plain state and the time, with no I/O and no clock."""
