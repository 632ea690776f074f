"""What went in: the stamps, the pupil and the baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from kernel_stage.base import KernelPhaseError
from kernel_stage.optics import sky_offset_mas
from kernel_stage.report._style import Tree, new_figure, on_sky, plain

_MOST_STAMPS = 4  # more in one row are too small to show a bad pixel


def plot_stamps(product: Tree, dataset: int = 0) -> Figure:
    """The cleaned target and its weightiest calibrators, as they lie on the detector.

    Parameters
    ----------
    product : Product
        From the step, `analyse` or `open_product`.
    dataset : int
        Which science exposure, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Unknown to pyplot; save it with its `savefig`.

    Raises
    ------
    KernelPhaseError
        If the product came from KPFITS.
    """
    science = product["datasets"][dataset]
    if "stamp" not in science:
        raise KernelPhaseError(
            f"{product['meta']['filename']}: came from KPFITS; it has no stamps."
        )
    return stamp_rows(product, [science])[0]


def stamp_rows(product: Tree, dithers: Sequence[Tree]) -> list[Figure]:
    """Those of a visit's exposures, and then of its weightiest calibrators."""
    first = dithers[0]
    calibrators = sorted(first["calibrators"], key=lambda c: (not c["set_aside"], -c["weight"]))
    shown = [*dithers, *calibrators[: _MOST_STAMPS - 1]]
    pixel_mas = np.sqrt(abs(np.linalg.det(first["pixel_to_sky_mas"])))
    return [
        _stamp_row(
            product, shown[start : start + _MOST_STAMPS], first["window"]["radius_mas"] / pixel_mas
        )
        for start in range(0, len(shown), _MOST_STAMPS)
    ]


def _stamp_row(product: Tree, shown: Sequence[Tree], radius_px: float) -> Figure:
    figure, axes = new_figure(max(3.9 * len(shown), 4.6), 4.3, 1, len(shown))
    for axis, entry in zip(axes, shown, strict=True):
        _draw_stamp(axis, entry, radius_px)
        if "weight" not in entry:
            _mark_sky(axis, product, entry)
    axes[0].set_ylabel("y (pixel)")
    return figure


def _mark_sky(axis: Any, product: Tree, science: Tree) -> None:
    star_px = np.array([science["x_px"], science["y_px"]])
    to_pixel = np.linalg.inv(science["pixel_to_sky_mas"])
    for found in product["companions"]:
        offset_mas = sky_offset_mas(found["separation_mas"], found["position_angle_deg"])
        axis.plot(*(star_px + to_pixel @ offset_mas), "o", mfc="none", mec="cyan", ms=11)
    if on_sky(product):
        _draw_compass(axis, to_pixel)


def _draw_stamp(axis: Any, entry: Tree, radius_px: float) -> None:
    image, (x0, y0) = entry["stamp"] / entry["stamp"].max(), entry["stamp_corner_px"]
    extent = (x0 - 0.5, x0 + len(image) - 0.5, y0 - 0.5, y0 + len(image) - 0.5)
    axis.imshow(image, "magma", AsinhNorm(1e-3, 0, 1), origin="lower", extent=extent)
    rows, columns = np.nonzero(entry["bad_pixels"])
    x_px, y_px = entry["x_px"], entry["y_px"]
    inside = np.hypot(columns + x0 - x_px, rows + y0 - y_px) < radius_px
    axis.plot(columns[inside] + x0, rows[inside] + y0, "x", color="lime", ms=3, mew=0.7)
    axis.add_patch(Circle((x_px, y_px), radius_px, fill=False, color="white", ls=":", lw=0.8))
    role = "Target"
    if "weight" in entry:
        role = "Calibrator, " + (
            "set aside" if entry["set_aside"] else f"weight {entry['weight']:.2f}"
        )
    axis.set_title(f"{role}\n{plain(entry['filename'])}", fontsize=9)
    axis.set(xlabel="x (pixel)", xlim=extent[:2], ylim=extent[2:])


def _draw_compass(axis: Any, to_pixel: np.ndarray) -> None:
    origin = np.array([0.13, 0.13])
    for label, direction in zip("EN", to_pixel.T, strict=True):
        axis.annotate(
            label,
            origin,
            origin + 0.11 * direction / np.linalg.norm(direction),
            xycoords="axes fraction",
            color="white",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-", "color": "white", "shrinkA": 0, "shrinkB": 0},
        )


def plot_pupil(product: Tree, dataset: int = 0) -> Figure:
    """The cells of the pupil model, and the baselines in use.

    Parameters
    ----------
    product : Product
        From the step, `analyse` or `open_product`.
    dataset : int
        Which science exposure, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Unknown to pyplot; save it with its `savefig`.
    """
    science = product["datasets"][dataset]
    model, baselines_m = science.get("pupil_model"), science["baselines_m"]
    figure, axes = new_figure(9.4 if model else 4.7, 4.0, 1, 2 if model else 1)
    both_m, title = np.vstack([baselines_m, -baselines_m]), f"{len(baselines_m)} baselines"
    if model:
        size = (175 * model["pitch_m"] / model["diameter_m"]) ** 2
        cells = axes[0].scatter(
            *model["cells_m"].T, size, model["transmission"], cmap="Blues", vmin=0, vmax=1, lw=0
        )
        figure.colorbar(cells, label="transmission")
        reach_m = 0.54 * model["diameter_m"]
        axes[0].set(
            aspect=1, xlabel="x (m)", ylabel="y (m)", title=f"{len(model['cells_m'])} cells"
        )
        axes[0].set(xlim=(-reach_m, reach_m), ylim=(-reach_m, reach_m))
        dots = axes[1].scatter(
            *both_m.T, size / 3, np.tile(model["redundancy"], 2), norm=LogNorm(), lw=0
        )
        figure.colorbar(dots, label="redundancy")
    else:
        axes[0].scatter(*both_m.T, 6, lw=0)
    title += f", {len(science['kernel'])} kernel phases"
    axes[-1].set(aspect=1, xlabel="u (m)", ylabel="v (m)", title=title)
    return figure
