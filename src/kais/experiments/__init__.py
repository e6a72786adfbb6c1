"""Repeats the paper's evaluation in the simulator."""
