"""Writes Kubernetes manifests for a cluster file."""
