"""The monitor measures a node, or gathers and shares the reports of an eAP's nodes."""
