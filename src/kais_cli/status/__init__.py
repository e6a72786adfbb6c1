"""Reads a running cluster's status, and shows it."""
