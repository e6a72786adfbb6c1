"""Keeps each service's copy of what the others know: the cluster, its load, and the model in service."""
