"""Which calibrators count, and how much."""
