"""Writes a cluster as a Compose project, and holds the two small programs that only Compose needs."""
