"""Defines the model of the `kais` policy, a learned correction to the heuristic."""
