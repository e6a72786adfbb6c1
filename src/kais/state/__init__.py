"""Keeps each service's copy of what the others know: the cluster, its load, its replicas and the model."""
