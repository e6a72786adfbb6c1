"""Makes one machine behave as the cluster file says: it emulates links, image pulls and start times.

The services know nothing of this package. `kais serve --impose-links` wraps them in it, as testbeds do.
"""
