"""The orchestrator decides which services run on which nodes, and starts and stops their replicas."""
