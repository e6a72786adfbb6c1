"""Reads the cluster file, and defines the cluster that it describes."""
