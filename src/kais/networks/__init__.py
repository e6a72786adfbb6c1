"""Defines the models, stores them, and evaluates them without JAX."""
