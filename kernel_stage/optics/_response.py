"""The covariance of what a drift does: to the kernel phases, and mode by mode to all the rest.

Turning a wavefront's sign turns the image about its centre. So over random wavefronts the real and
imaginary parts of a visibility's change are uncorrelated, and each has modes of its own.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.linalg
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.optics._band import Band
from kernel_stage.optics._cache import Arrays, Cache
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._ensemble import Ensemble, sample, second_order
from kernel_stage.optics._half_plane import HalfPlane
from kernel_stage.optics._instrument_changes import low_order_products, mask_moves
from kernel_stage.optics._model import Grid, kernel_model
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._wavefront import Stability
from kernel_stage.optics._window import Window

LEADING = 128  # modes: they tell a drift's rms
_ALIGNED = 64  # modes: further out, two filters' speckles no longer overlap
_SQUARED_MODES = 160
_MASK_MODES, _FIELD_MODES = 140, 64
_FOLDS = 4
_COLUMNS = 512
_NOISE_FLOOR = 2e-5  # of the peak: read noise, for a star bright enough for drift to matter


@dataclass(frozen=True)
class Part:
    """One way in which a drift shows. Its amplitude goes as this `power` of the drift's rms."""

    name: str
    is_imaginary: bool
    power: int = 1


FIRST_ORDER = Part("first order", True)
_ODD_MIXED = Part("odd mixed", True)  # with the static wavefront's square, and the pupil's errors
EVEN_MIXED = Part("even mixed", False)  # with the static wavefront
_SQUARED = Part("squared", False, power=2)
COLOURED = Part("coloured", True)  # the whole wavefront with a difference of colour
PARTS = (FIRST_ORDER, _ODD_MIXED, COLOURED, EVEN_MIXED, _SQUARED)
FIELD_PARTS = (Part("field odd", True, 3), Part("field even", False, 2))  # of its low orders
MASK_PARTS = (Part("mask odd", True), Part("mask even", False))  # per metre of its shift


@dataclass(frozen=True, eq=False)
class Modes:
    """Of one part of a drift's effect, for 1 nm rms, the most visible first."""

    factor: Array  # (n, r), with each mode contiguous
    any_kind: Array  # (r,) >= 1: each variance's factor that covers other telescopes' drifts too
    alignment: Array  # (leading, c): column j of the product is nearly one drift in every band


@dataclass(frozen=True, eq=False)
class DriftResponse:
    """Relative changes of the visibilities. `modes` holds those of each part."""

    phases: Array  # (n, r): a factor of the Fourier phases' covariance for 1 nm rms
    leak: Array  # (n, r): of the part that the kernel lets through, aligned between bands
    wavefront_share: Array  # (leading,): of the drift's variance, in each mode of first order
    halo: Array  # (n,): the mean loss of amplitude to the usual static wavefront
    modes: dict[Part, Modes]

    def keeping(self, keep: Array) -> "DriftResponse":
        """On some of the baselines."""
        if keep.all():
            return self
        modes = {
            part: replace(modes, factor=modes.factor.T.compress(keep, axis=1).T)
            for part, modes in self.modes.items()
        }
        return DriftResponse(
            self.phases[keep],
            self.leak[keep],
            self.wavefront_share,
            self.halo[keep],
            modes,
        )


def drift_response(
    pupil: Pupil,
    grid: Grid,
    band: Band,
    window: Window,
    static_nm: float,
    segment_share: float,
    cache: Cache,
) -> DriftResponse:
    """On all baselines of the pupil's model."""

    def drift_factors(*_key: object) -> Arrays:
        model = kernel_model(pupil, grid, cache)
        half = HalfPlane.of(Camera(pupil.diameter_m, band, window), model.baselines_m)
        star = half.star(raster(pupil, PUPIL_SAMPLES))
        perfect, sigma = half.real(star), np.sqrt(star[half.used] + _NOISE_FLOOR * star.max())
        ensemble = sample(pupil, half, perfect, static_nm)
        even, odd = (waves.T * sigma / perfect[:, None] for waves in (half.cosines, half.sines))
        even[:, -1] *= np.float32(2**0.5)  # the centre's noise has no opposite point's to average
        arrays = _of_kernel(ensemble, model.kernel, odd)
        even, odd = _noise_root(even, 1e-3), _noise_root(odd, 1e-3)
        arrays |= _of_parts(ensemble, second_order(pupil, half) / perfect, even, odd, segment_share)
        if pupil.mask:
            arrays |= _of_draws(
                mask_moves(pupil, half, static_nm), MASK_PARTS, _MASK_MODES, even, odd
            )
        arrays |= _of_draws(low_order_products(pupil, half), FIELD_PARTS, _FIELD_MODES, even, odd)
        return arrays | {"halo": ensemble.aberrated.real / perfect - 1}

    arrays = cache.get(drift_factors, pupil, grid, band, window, static_nm, segment_share)
    parts = PARTS + FIELD_PARTS + MASK_PARTS * bool(pupil.mask)
    modes = {p: Modes(*(arrays[f"{p.name} {f.name}"] for f in fields(Modes))) for p in parts}
    return DriftResponse(
        arrays["phases"],
        arrays["leak"],
        arrays["wavefront_share"],
        arrays["halo"],
        modes,
    )


def _of_parts(
    ensemble: Ensemble, squared: Array, even: Array, odd: Array, segment_share: float
) -> Arrays:
    """`even` and `odd` are factors of the noise of the real and of the imaginary parts."""
    weights = ensemble.weights(segment_share), ensemble.weights(Stability.segment_share)
    evenly = (np.full(len(squared), 1 / len(squared)),) * 2
    found = {
        FIRST_ORDER: _modes(ensemble.first_order, odd, *weights),
        _ODD_MIXED: _modes(ensemble.changes.imag - ensemble.first_order, odd, *weights),
        COLOURED: _modes(ensemble.coloured, odd, *weights),
        EVEN_MIXED: _modes(ensemble.changes.real, even, *weights),
        _SQUARED: _modes(squared, even, *evenly, most=_SQUARED_MODES),
    }
    arrays = {
        f"{p.name} {key}": v for p, (modes, _) in found.items() for key, v in vars(modes).items()
    }
    shares = _wavefront_share(ensemble, found[FIRST_ORDER][1], segment_share)
    return arrays | {"wavefront_share": shares}


def _of_draws(
    changes: Array, parts: tuple[Part, Part], most: int, even: Array, odd: Array
) -> Arrays:
    evenly, arrays = np.full(len(changes), 1 / len(changes)), Arrays()
    for part in parts:
        draws, root = (changes.imag, odd) if part.is_imaginary else (changes.real, even)
        modes, _ = _modes(np.ascontiguousarray(draws), root, evenly, evenly, most)
        arrays |= {f"{part.name} {key}": value for key, value in vars(modes).items()}
    return arrays


def _of_kernel(ensemble: Ensemble, kernel: Array, noise: Array) -> Arrays:
    """The kernel phases do not tell a drift's kind, so their mixture is the broad one."""
    weights = ensemble.weights(Stability.segment_share) * len(ensemble.changes)
    draws = ensemble.changes.imag * np.sqrt(weights).astype(np.float32)[:, None]
    # White units make the cross-validation act on the directions that a search relies on.
    root = _noise_root(kernel @ noise, 1e-6)
    white = draws @ scipy.linalg.solve_triangular(root, kernel, lower=True).T
    factor = np.linalg.cholesky(_cross_validated(white))
    leak = kernel.T @ root @ factor @ _alignment(white[: max(_COLUMNS, len(root))] @ factor)
    return {"leak": leak, "phases": draws[:_COLUMNS].T / np.float32(np.sqrt(_COLUMNS))}


def _noise_root(factor: Array, ridge: float) -> Array:
    """A triangular factor of that covariance, in arbitrary units."""
    covariance = (factor @ factor.T).astype(float)
    return np.linalg.cholesky(covariance + ridge * np.diag(np.diag(covariance)))


def _cross_validated(draws: Array) -> Array:
    """The covariance with its axes from some draws and their variances from the others.

    A plain sample covariance is too small just where whitening trusts it most: with these sizes,
    by about a quarter along companion signatures.
    """
    covariance = np.zeros((draws.shape[1],) * 2)
    total = draws.T @ draws
    for held_out in np.array_split(draws, _FOLDS):
        _, axes = np.linalg.eigh(total - held_out.T @ held_out)
        covariance += (axes * np.mean((held_out @ axes) ** 2, axis=0)) @ axes.T / _FOLDS
    return covariance


def _alignment(amplitudes: Array) -> Array:
    """The (r, c) orthonormal rows that are nearest to c draws' amplitudes in r modes."""
    left, _, right = np.linalg.svd(amplitudes.T, False)
    return left @ right


def _modes(
    draws: Array, root: Array, weights: Array, broad: Array, most: int | None = None
) -> tuple[Modes, Array]:
    """The modes, cross-validated rank by rank; and each draw's amplitude in the leading ones."""
    inverse = scipy.linalg.lapack.dtrtri(root, lower=1)[0].astype(np.float32)
    white = scipy.linalg.blas.strmm(1, inverse, draws.T, lower=1).T
    weighted, split = white * np.sqrt(weights)[:, None], len(white) // (_FOLDS + 1)
    (values, axes), trained = _principal(weighted, split, most)
    held_out = (white[:split] @ trained) ** 2
    own, other = (w[:split] @ held_out / w[:split].sum() for w in (weights, broad))
    variances = values * np.maximum(ndimage.median_filter(own / values, 15, mode="nearest"), 1)
    any_kind = np.maximum(ndimage.median_filter(other / (own + 1e-300), 5, mode="nearest"), 1)
    amplitudes = white @ (axes / np.sqrt(values))[:, :LEADING].astype(np.float32)
    factor = scipy.linalg.blas.dtrmm(1, root, axes * np.sqrt(variances), lower=1).astype(np.float32)
    return Modes(
        factor, any_kind, _alignment(amplitudes[: 3 * _ALIGNED // 2, :_ALIGNED])
    ), amplitudes


def _principal(draws: Array, split: int, most: int | None) -> tuple[tuple[Array, Array], Array]:
    """Falling variances and their axes; and the axes without the first `split` draws."""

    def falling(products: Array) -> tuple[Array, Array]:
        values, axes = scipy.linalg.eigh(products, driver="evd", check_finite=False)
        return values[::-1][:most].clip(1e-12 * values[-1] + 1e-60), axes[:, ::-1][:, :most]

    if most is not None and most < len(draws) - split < draws.shape[1]:  # the smaller side serves
        products = draws @ draws.T
        (values, mixing), (theirs, other) = falling(products), falling(products[split:, split:])
        axes = draws.T @ mixing / np.sqrt(values)
        return (values, axes), draws[split:].T @ other / np.sqrt(theirs)
    training = draws[split:].T @ draws[split:]
    return falling(training + draws[:split].T @ draws[:split]), falling(training)[1]


def _wavefront_share(ensemble: Ensemble, amplitudes: Array, segment_share: float) -> Array:
    """Phases see about half of a wavefront, its odd part, which stands in for the whole."""
    weighted = amplitudes * ensemble.weights(segment_share)[:, None]
    # The product of two halves' estimates is free of the sampling noise that a square would add.
    first, second = (weighted[half::2].T @ ensemble.drifts[half::2] for half in (0, 1))
    shares = np.sum(first * second, axis=1).clip(0)
    return shares / shares.sum()
