"""The dispatcher takes an eAP's requests, and sends each to a node or the cloud."""
