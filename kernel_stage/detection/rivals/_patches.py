"""Rivals that add light beside the star: on the sky, on the detector, or with the wrong sign."""

from collections.abc import Iterator

import numpy as np

from kernel_stage.base import NOTE, Array
from kernel_stage.detection.rivals._case import Case
from kernel_stage.detection.rivals._judgement import ARTEFACT, EXTENDED, Judgement, Kind, RivalFit
from kernel_stage.detection.rivals._parametric import Parameter, Parametric, Start
from kernel_stage.detection.rivals._shapes import described, ellipse_parameters, stretched
from kernel_stage.detection.templates import FLUX, SEPARATION, offsets_of
from kernel_stage.noise import Dataset
from kernel_stage.optics import polar, waves

_WIDEST = 3.0  # lambda/D rms
_APART = 1.0  # lambda/D: nearer in, a blob is part of the star's own shape


def _place_parameters(
    case: Case, offset_mas: Array, flux: float, most: float = np.inf
) -> list[Parameter]:
    """A source's offsets east and north, which may move by 2 lambda/D, and its flux."""
    reach_mas, step_mas = 2 * case.resolution_mas, case.resolution_mas / 3
    places = [(value, value - reach_mas, value + reach_mas, step_mas) for value in offset_mas]
    return [*places, (flux, 0, most, flux + 1e-9)]


def _colour(case: Case, index: int) -> float:
    """The source's flux in this comparison's band, over that in its brightest."""
    fluxes = case.source[FLUX:] if case.replaced else np.ones(case.problem.bands)
    return float(fluxes[case.problem.blocks[index].band] / (fluxes.max() + 1e-30))


def _placed(values: Array) -> dict[str, float | str]:
    separation_mas, angle_deg = map(float, polar(values[:2]))
    return {"offset_mas": separation_mas, "offset_angle_deg": angle_deg}


class Blob(Parametric):
    """An elliptical Gaussian on the sky, through the optics: a galaxy beside the star."""

    kind = Kind(
        "blob",
        EXTENDED,
        "not-point-like",
        "a resolved source beside the star",
        doubt_below=0,
        needs_amplitudes=False,
        level=NOTE,
    )

    def starts(self, case: Case) -> Iterator[Start]:
        sources, unit_mas = case.sources[list(case.replaced)], case.resolution_mas
        fluxes, places = sources[:, FLUX:].max(axis=1) + 1e-12, offsets_of(sources)
        centre_mas = np.average(places, axis=0, weights=fluxes)
        moments = np.einsum("k,ki,kj", fluxes / fluxes.sum(), *[places - centre_mas] * 2)
        for width in (0.15, 0.6) if np.hypot(*centre_mas) > _APART * unit_mas else ():
            shape = ellipse_parameters(
                moments + (width * unit_mas) ** 2 * np.eye(2), _WIDEST * unit_mas
            )
            yield Start.of(
                *_place_parameters(case, centre_mas, fluxes.sum() * (1 + 6 * width**2)), *shape
            )

    def visibility(self, case: Case, index: int, values: Array, variant: int) -> Array:
        light = values[2] * _colour(case, index) * case.problem.blocks[index].fringes(values[:2])
        return 1 + case.rest[index] + light * np.exp(-(stretched(case, index, values[3:]) ** 2) / 2)

    def details(self, case: Case, values: Array, variant: int) -> dict[str, float | str]:
        """Its size is the half-light radius."""
        return described(values[3:], np.sqrt(np.log(4))) | _placed(values)


class Clump(Parametric):
    """An elliptical Gaussian on the detector, which the optics never blurred, less its middle
    pixel's excess: a cosmic ray's neighbours, hot pixels, or persistence.

    It lies in the exposure `variant`. Where exposures are averaged plainly, any stands for all.
    """

    kind = Kind(
        "detector",
        ARTEFACT,
        "not-point-like",
        "a patch of the detector",
        doubt_below=0,
        needs_amplitudes=False,
        level=NOTE,
    )

    def starts(self, case: Case) -> Iterator[Start]:
        source, unit_mas, variant = case.source, case.resolution_mas, 0
        for dataset in case.datasets:
            science = dataset.science
            count = len(science.members) if science.undoes_aliasing else 1
            for member in range(count):
                for width in (0.35, 0.8):
                    flux = source[FLUX:].max() * len(science.members) * (0.4 + 2 * width**2)
                    shape = ellipse_parameters(
                        (width * unit_mas) ** 2 * np.eye(2), _WIDEST * unit_mas
                    )
                    parameters = [
                        *_place_parameters(case, offsets_of(source), flux),
                        *shape,
                        (0, 0, 0.5, 0.1),
                    ]
                    yield Start.of(*parameters, variant=variant + member)
            variant += len(science.members)

    def visibility(self, case: Case, index: int, values: Array, variant: int) -> Array:
        science, block = case.datasets[index].science, case.problem.blocks[index]
        member = variant - sum(len(d.science.members) for d in case.datasets[:index])
        if not 0 <= member < len(science.members):
            return 1 + case.rest[index]
        shape = np.exp(-(stretched(case, index, values[3:6]) ** 2) / 2) - values[6]
        window = science.view.setup.window(np.hypot(*values[:2]))
        light = values[2] * window * shape * waves(values[:2], block.frequencies)
        return 1 + case.rest[index] + light * science.weights[member] / science.view.unaliased

    def details(self, case: Case, values: Array, variant: int) -> dict[str, float | str]:
        return _placed(values)


class Negative(Parametric):
    """V = 1 - f exp(-2 pi i u . d): a star that background subtraction took off."""

    kind = Kind("negative source", ARTEFACT, "negative-source", "a source of negative light")

    def starts(self, case: Case) -> Iterator[Start]:
        yield Start.of(*_place_parameters(case, case.negative.offset_mas, case.negative.flux, 1.0))
        if case.replaced and case.source[SEPARATION] < 1.5 * case.resolution_mas:
            east, north = offsets_of(case.source)
            for turned in ((north, -east), (-north, east), (-east, -north)):
                yield Start.of(
                    *_place_parameters(case, np.array(turned), case.source[FLUX:].max(), 1.0)
                )

    def visibility(self, case: Case, index: int, values: Array, variant: int) -> Array:
        return 1 + case.rest[index] - values[2] * case.problem.blocks[index].fringes(values[:2])

    def details(self, case: Case, values: Array, variant: int) -> dict[str, float | str]:
        return _placed(values) | {"contrast": float(1 / max(values[2], 1e-9))}

    def remark(self, details: dict[str, float | str]) -> str:
        return (
            f"It lies at {details['offset_mas']:.0f} mas, {details['offset_angle_deg']:.0f} deg, "
            "and was fitted and removed. A star in a subtracted background looks like one beside "
            "a calibrator."
        )


def subtracted_negative_stars(datasets: list[Dataset]) -> list[Judgement]:
    """The strongest negative star that the cleaning took from within the target's window, if any.

    It was too bright for the search to fit, but the product lists it with what the rivals won.
    """
    found = [
        (one.contrast, one.separation_mas, member.stamp)
        for dataset in datasets
        for member in dataset.science.members
        for one in member.stamp.neighbours
        if one.contrast < 0 and one.separation_mas < dataset.mode.setup.window.radius_mas
    ]
    if not found:
        return []
    contrast, separation_mas, stamp = max(found, key=lambda star: star[0])
    variance = np.median((stamp.noise.photon + stamp.noise.read)[~stamp.bad])
    chi2 = float(np.sum((stamp.fit.star / contrast) ** 2) / variance)
    fit = RivalFit(Negative.kind, -chi2, {"offset_mas": separation_mas, "contrast": -contrast})
    return [Judgement(None, chi2, (fit,))]
