"""The one estimate of every term's variance."""
