"""Puts services together in one process, as `kais serve` does in every deployment."""
