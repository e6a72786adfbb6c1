"""Runs replicas as local processes, as Docker containers or as Kubernetes Pods."""
