"""Takes clients' requests in, with one listener for each protocol."""
