"""Trains the `paper` model by the paper's Algorithm 1."""
