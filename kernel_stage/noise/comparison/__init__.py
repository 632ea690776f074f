"""A target over its reference as whitened observables, alone or with other visits."""
