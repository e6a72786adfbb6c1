"""Says where services run and how they find each other, and writes that out for Compose and Kubernetes."""
