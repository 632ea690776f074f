"""What each science exposure leaves for the product: its kernel phases, budget and residuals."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._detect import Detection
from kernel_stage.noise import (
    Comparison,
    Dataset,
    KernelPhaseData,
    Measurement,
    Stack,
    kernel_phase_data,
)


@dataclass(frozen=True)
class Entry:
    """A name's share of the variance of a companion's flux, and of the kernel phases; and its
    fitted variance over its stated one, where it has one."""

    share: float
    variance_share: float
    variance_factor: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`covariance` is the fitted one over `noise_scale` squared. The residuals are windowed images,
    on the stamp's pixels and in its units."""

    member: Measurement
    dataset: Dataset
    primary_px: Array  # the (column, row) of the star that angles count from
    kernel_phases: Array
    covariance: Array
    visibilities: Array  # on the kernel's baselines, for a flux of 1
    budget: dict[str, Entry]
    drift_nm: float
    is_drift_measured: bool
    single_residual: Array
    binary_residual: Array | None


def records(found: Detection, papers: Detection) -> list[Record]:
    """One for each exposure. Dithers that only count together have their sum's kernel phases."""
    made = []
    fitted = found.accepted.problem if len(found.accepted.sources) else found.single
    firsts, finals = found.single.comparisons, fitted.comparisons
    blocks, kernels = fitted.blocks, papers.single.comparisons
    for block, first, final, kernel in zip(blocks, firsts, finals, kernels, strict=True):
        dataset, variances = final.dataset, final.variances
        is_same = kernel.variances is variances
        whole = KernelPhaseData(kernel) if is_same else kernel_phase_data(dataset, variances)
        budget = _budget(final, whole.variance_shares())
        # A stamp is centred where its phases are flattest, which may be on either star of a pair.
        sources = found.accepted.sources
        primary_mas = (final.frame.shift_mas - block.centre(sources)[:2]) * bool(len(sources))
        for member in dataset.science.members:
            own = whole
            if len(dataset.science.members) > 1 and not dataset.science.undoes_aliasing:
                own = kernel_phase_data(Dataset(Stack.of(member), dataset.calibration), variances)
            made.append(
                Record(
                    member=member,
                    dataset=dataset,
                    primary_px=member.stamp.position_px
                    + np.linalg.solve(member.stamp.geometry.pixel_to_sky_mas, primary_mas),
                    kernel_phases=own.values,
                    covariance=own.comparison.covariance / found.level.noise_scale**2,
                    visibilities=(
                        own.comparison.dataset.science.ratio * member.seen.view.unaliased
                    )[dataset.mode.setup.in_kernel],
                    budget=budget,
                    drift_nm=final.drift_nm,
                    is_drift_measured=final.is_drift_measured,
                    single_residual=_image(first, final, member),
                    binary_residual=_image(final, final, member) if found.companions else None,
                )
            )
    return made


def _budget(final: Comparison, of_kernel: dict[str, float]) -> dict[str, Entry]:
    entries = {}
    for name in dict.fromkeys([*(term.name for term in final.shares), *of_kernel]):
        own = {term: share for term, share in final.shares.items() if term.name == name}
        stated = sum(s * t.prior.unfitted / final.variances.factor(t) for t, s in own.items())
        share = sum(own.values())
        entries[name] = Entry(share, of_kernel.get(name, 0.0), share / stated if stated else None)
    return entries


def _image(comparison: Comparison, final: Comparison, member: Measurement) -> Array:
    """The visit's residual visibilities as an image: their lattice makes that a Fourier series.

    The fitted star includes the drift and the like, as measured beside the `final` sources.
    """
    view, setup = member.seen.view, member.seen.view.setup
    residual = (comparison.ratio - comparison.model) / comparison.divisor * comparison.expected
    residual -= final.explained * final.expected
    basis = view.geometry.frequencies_px(setup.grid.basis_m, setup.instrument.band.mean_m)
    image = view.transform().adjoint(residual * member.seen.unit) * 2 * abs(np.linalg.det(basis))
    inside = view.weights() > 0
    # No baseline measures the mean level, so the window's rim, where nothing is left, gives it.
    return (
        inside
        * (image - np.median(image[inside & (view.weights() < 0.1 + view.weights()[inside].min())]))
    ).astype(np.float32)
