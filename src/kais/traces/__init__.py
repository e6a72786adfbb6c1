"""Reads traces of requests, converts them from recordings, and generates them."""
