"""A file's pixel-to-sky function: its gwcs, else its FITS WCS."""

import io
import logging
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import ToSky

log = logging.getLogger(__name__)

_WCS_PREFIXES = ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT", "CD", "PC")
_SIP_PREFIXES = ("A_", "B_")


def gwcs_in(asdf_bytes: bytes | None) -> Any:
    """The gwcs in an ASDF extension, or None if it has none that this software can load."""
    if asdf_bytes is None or b"gwcs/wcs" not in asdf_bytes:
        return None
    import asdf

    try:
        with warnings.catch_warnings(), asdf.config_context() as config:
            warnings.simplefilter("ignore")  # of the older versions that wrote the file
            config.validate_on_read = False
            with asdf.open(io.BytesIO(asdf_bytes), lazy_tree=True) as file:
                wcs = file["meta"]["wcs"]
                wcs(*[0.0] * wcs.pixel_n_dim, with_bounding_box=False)
                return wcs
    except Exception as error:  # old tags fail in many ways, and the FITS WCS is as good
        log.debug("The gwcs cannot be loaded: %s", error)
        return None


def sky_function(gwcs: Any, header: Mapping[str, Any], shape: tuple[int, ...]) -> ToSky | None:
    """The best WCS that describes frames of this shape."""
    if gwcs is None or getattr(gwcs.output_frame, "naxes", 2) < 2:
        return _from_header(header)

    def to_sky(x: Array, y: Array) -> tuple[Array, Array]:
        others = [np.zeros_like(x)] * (gwcs.pixel_n_dim - 2)
        ra, dec, *_ = gwcs(x, y, *others, with_bounding_box=False)
        return ra, dec

    # A cut-out often keeps the whole frame's gwcs, and only its FITS WCS is moved.
    bounds = gwcs.pixel_bounds
    if bounds is not None and [round(hi - lo) for lo, hi in bounds[:2]] != [shape[-1], shape[-2]]:
        return _from_header(header) or to_sky
    return to_sky


def _from_header(header: Mapping[str, Any]) -> ToSky | None:
    has_scale = any(header.get(key) is not None for key in ("CD1_1", "CD1_2", "CDELT1"))
    if not (has_scale and str(header.get("CTYPE1", "")).startswith("RA--")):
        return None
    from astropy.wcs import WCS

    cards = {
        key: value
        for key, value in header.items()
        if value is not None
        and (key.startswith(_SIP_PREFIXES) or (key.startswith(_WCS_PREFIXES) and "3" not in key))
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(cards, fix=False)
            wcs.all_pix2world([0.0], [0.0], 0)
    except (ValueError, KeyError, MemoryError) as error:  # astropy raises the last for a bad SIP
        log.debug("The FITS WCS is not usable: %s", error)
        return None

    def to_sky(x: Array, y: Array) -> tuple[Array, Array]:
        ra, dec = wcs.all_pix2world(x, y, 0)
        return ra, dec

    return to_sky
