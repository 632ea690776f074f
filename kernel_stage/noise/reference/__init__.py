"""Measured stars, their sums, and the single star that a target is compared with."""
