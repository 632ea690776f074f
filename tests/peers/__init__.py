"""Checks against other tools, run by hand with their Python."""
