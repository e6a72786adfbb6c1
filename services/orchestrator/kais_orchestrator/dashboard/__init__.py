"""Serves the live dashboard: a static page, and the orchestrator's status for it to draw."""

from kais_orchestrator.dashboard.server import Dashboard

__all__ = ["Dashboard"]
