"""The encoder computes one tier of the GNN."""
