"""From an exposure to a clean stamp, Fourier phases and their Jacobian. Private."""

__all__: list[str] = []
