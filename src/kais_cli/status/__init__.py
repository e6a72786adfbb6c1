"""Calls a running cluster's orchestrator and trainer, and shows its status."""
