"""Trains the `kais` model by evolution strategies."""
