"""Compares policies on the same requests, as `kais compare` does."""
