"""Holds the entry points that Compose files name. Users keep those files, so these modules never move."""
