"""The flux of the star and of each companion, where the file's units allow.

In an aperture A about every fitted source, the sky-subtracted image I gives the star's flux

    F = sum_A I / [(1 - h) sum_A (P_0 + sum_k P_k / c_k)],

where P_k is the model star of unit flux at source k, and c_k its contrast. Companion k has F / c_k.
An aperture, unlike a fit of the model, keeps most of the light that aberrations take from the core.
The rest is h = (1 - S) / 2, for the Strehl ratio S = exp[-(2 pi w / lambda)**2] of the plugin's
usual wavefront error w.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.extraction import Stamp
from kernel_stage.optics import sky_offset_mas

Tree = Mapping[str, Any]

_APERTURE = 4.0  # lambda/D: a wider one holds more noise, and a narrower one less of the halo
_LEAST_APERTURE_PX = 3.0
_SCATTERED_OUT = 0.5  # JWST's measured wavefronts give 0.4 to 0.55
_APERTURE_ERROR = 0.015  # STPSF's stars have this much less light in the aperture than the model
_AB_ZERO_JY = 3630.78


@dataclass(frozen=True, eq=False)
class _Aperture:
    """One exposure's sums."""

    sum_jy: float
    variance_jy2: float
    shares: Array  # of the star's light, and then of each other source's


def photometry(stamps: Sequence[Stamp], product: Tree) -> list[dict[str, Any]]:
    """One entry for each filter, reddest first, from the stamps that the product was made of."""
    by_file = {(s.exposure.name, s.exposure.pixels.checksum()): s for s in stamps}
    sources = [*product["companions"], *product["neighbours"]]
    filters: dict[str, list[tuple[Stamp, _Aperture]]] = {}
    for dataset in sorted(product["datasets"], key=lambda dataset: -dataset["wavelength_m"]):
        stamp = by_file[dataset["filename"], dataset["sha256"]]
        if (scale := _jy_per_unit(stamp)) is not None:
            aperture = _aperture(stamp, (dataset["x_px"], dataset["y_px"]), sources, scale)
            filters.setdefault(dataset["filter"], []).append((stamp, aperture))
    return [
        _entry(name, [aperture for _, aperture in seen], _halo(seen[0][0])[1], product)
        for name, seen in filters.items()
    ]


def _jy_per_unit(stamp: Stamp) -> float | None:
    """A surface brightness takes the solid angle of the star's own pixel, from the WCS."""
    unit = units.Unit(stamp.exposure.unit, parse_strict="silent")
    if unit.is_equivalent(units.Jy / units.sr):
        return float(unit.to(units.Jy / units.sr) * (stamp.geometry.pixel_mas * RAD_PER_MAS) ** 2)
    flux_units = (u for u in (units.Jy, units.Jy / units.pixel) if unit.is_equivalent(u))
    return next((float(unit.to(flux_unit)) for flux_unit in flux_units), None)


def _aperture(
    stamp: Stamp, star_px: tuple[float, float], sources: Sequence[Tree], jy_per_unit: float
) -> _Aperture:
    geometry, resolution_mas = stamp.geometry, stamp.exposure.instrument.resolution_mas
    offsets_mas = [sky_offset_mas(s["separation_mas"], s["position_angle_deg"]) for s in sources]
    to_px = np.linalg.inv(geometry.pixel_to_sky_mas)
    places = np.subtract(star_px, stamp.corner_px) + np.array([[0, 0], *offsets_mas]) @ to_px.T
    rows, columns = np.indices(stamp.image.shape)
    radius_px = max(_APERTURE * resolution_mas / geometry.pixel_mas, _LEAST_APERTURE_PX)
    inside = np.any([np.hypot(columns - x, rows - y) < radius_px for x, y in places], axis=0)
    inside &= stamp.distance_mas < stamp.edge_mas
    noise = stamp.noise.photon + stamp.noise.read
    variance = np.where(stamp.bad, np.median(noise), noise) + stamp.ramp_variance
    variance += stamp.guess_variance + (stamp.noise.flat * stamp.image) ** 2
    return _Aperture(
        float(stamp.image[inside].sum()) * jy_per_unit,
        float(variance[inside].sum() + (inside.sum() * stamp.fit.sky_sigma) ** 2) * jy_per_unit**2,
        np.array([stamp.model.image(*p)[inside].sum() for p in places]) * (1 - _halo(stamp)[0]),
    )


def _halo(stamp: Stamp) -> tuple[float, float]:
    """h, and the relative error of the light outside the aperture, which no dither lowers."""
    mode = stamp.exposure.instrument
    strehl = math.exp(-((2e-9 * math.pi * mode.wavefront_nm / mode.band.mean_m) ** 2))
    lost = _SCATTERED_OUT * (1 - strehl)
    return lost, math.hypot(_APERTURE_ERROR, lost / 2, mode.detector.cross_share)


def _entry(name: str, apertures: list[_Aperture], halo: float, product: Tree) -> dict[str, Any]:
    bands = [_band(source, name) for source in (*product["companions"], *product["neighbours"])]
    ratios = np.array([1, *(1 / band["contrast"] for band in bands)])
    sums_jy = np.array([aperture.sum_jy for aperture in apertures])
    variances = np.array([aperture.variance_jy2 for aperture in apertures])
    shares = np.array([aperture.shares for aperture in apertures])
    seen = shares @ ratios
    weights = seen / variances

    def fluxes_jy(ratios: Array) -> Array:
        return ratios * (weights @ sums_jy) / (weights @ shares @ ratios)

    best_jy = fluxes_jy(ratios)
    chi2 = np.sum((sums_jy - best_jy[0] * seen) ** 2 / variances)
    # Exposures that disagree, as those of a variable star do, raise the error.
    relative = max(chi2 / (len(seen) - 1) if len(seen) > 1 else 1, 1) / (weights @ seen)
    variance = (relative / best_jy[0] ** 2 + halo**2) * best_jy**2
    variance += _from_contrasts(bands, ratios, fluxes_jy)
    star, *others = (_flux(*pair) for pair in zip(best_jy, np.sqrt(variance), strict=True))
    return {"filter": name, **star, "companions": others[: len(product["companions"])]}


def _band(source: Tree, name: str) -> Tree:
    return next((band for band in source["filters"] if band["filter"] == name), source)


def _from_contrasts(bands: list[Tree], ratios: Array, fluxes_jy: Callable[[Array], Array]) -> Array:
    """The variance of each flux that the contrasts' 68% intervals bring."""
    variance = np.zeros_like(ratios)
    for index, band in enumerate(bands, 1):
        is_own = np.arange(len(ratios)) == index
        ends = np.nan_to_num(band.get("contrast_interval", [band["contrast"]] * 2), nan=1)
        low, high = (fluxes_jy(np.where(is_own, 1 / max(end, 1e-3), ratios)) for end in ends)
        variance += ((high - low) / 2) ** 2
    return variance


def _flux(flux_jy: float, error_jy: float) -> dict[str, float]:
    """m = -2.5 log10(F / 3631 Jy), where there is any light."""
    tree = {"flux_jy": flux_jy, "flux_jy_err": error_jy}
    if flux_jy > 0:
        tree["ab_mag"] = -2.5 * math.log10(flux_jy / _AB_ZERO_JY)
        tree["ab_mag_err"] = 2.5 / math.log(10) * error_jy / flux_jy
    return tree
