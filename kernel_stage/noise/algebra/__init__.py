"""From errors to covariances and whitening matrices. Nothing here knows what an error is of."""
