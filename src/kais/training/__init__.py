"""Trains models in the simulated world."""
