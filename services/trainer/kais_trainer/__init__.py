"""The trainer stores the cluster's models, hands out the one in service, and learns better ones."""
