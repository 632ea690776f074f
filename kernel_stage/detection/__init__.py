"""The paper's three tests as functions on arrays of whitened kernel phases."""

__all__: list[str] = []
