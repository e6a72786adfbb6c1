"""The executor queues the requests of a node or the cloud, and runs them on its replicas."""
