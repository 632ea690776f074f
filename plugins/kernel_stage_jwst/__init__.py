"""The NIRISS, NIRCam and MIRI plugins. Reach their modes through `find_instrument`."""

__all__: list[str] = []
