"""Defines the model of the `paper` policy: cMMAC's actor and critic, and GPG's networks."""
