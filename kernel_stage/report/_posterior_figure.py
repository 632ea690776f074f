"""A corner plot of a companion's posterior."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from kernel_stage.base import Array, KernelPhaseError
from kernel_stage.report._style import BLUE, GREY, ORANGE, Tree, new_figure, plain

_BINS = 32
_LOG_BEYOND = 4  # a contrast that spans more than this factor is drawn as its logarithm


def plot_posterior(product: Tree, companion: int = 0) -> Figure:
    """Separation, angle and each filter's contrast, with 68% and 95% contours and the best fit.

    Parameters
    ----------
    product : Product
        From the step, `analyse` or `open_product`.
    companion : int
        Which of its companions, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Unknown to pyplot; save it with its `savefig`.

    Raises
    ------
    KernelPhaseError
        If the product holds no posterior of that companion.
    """
    companions = product["companions"]
    if companion >= len(companions) or not len(companions[companion].get("posterior", ())):
        raise KernelPhaseError(
            f"{product['meta']['filename']}: holds no posterior of companion {companion + 1}."
        )
    labels, draws, best = _parameters(companions[companion])
    count = len(labels)
    figure, axes = new_figure(0.6 + 2.1 * count, 0.6 + 2.1 * count, count, count)
    edges = [_edges(*pair) for pair in zip(draws, best, strict=True)]
    for (row, column), axis in np.ndenumerate(axes.reshape(count, count)):
        if column > row:
            axis.set_visible(False)
            continue
        if column == row:
            _draw_marginal(axis, draws[row], edges[row])
        else:
            _draw_joint(axis, draws[[column, row]], (edges[column], edges[row]))
            axis.plot(best[column], best[row], "+", color=ORANGE, ms=10, mew=2)
            axis.set(ylim=edges[row][[0, -1]], ylabel="" if column else labels[row])
            axis.yaxis.set_major_locator(MaxNLocator(4))
        axis.set(xlim=edges[column][[0, -1]], xlabel=labels[column] if row == count - 1 else "")
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.ticklabel_format(useOffset=False)
        axis.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
    figure.suptitle(f"Companion {companion + 1}: 68% and 95% regions; + is the best fit", size=10)
    return figure


def _parameters(found: Tree) -> tuple[list[str], Array, Array]:
    """Their labels, their (parameters, draws) values as drawn, and the best fit's."""
    bands = found["filters"]
    best = [found["separation_mas"], found["position_angle_deg"], *(b["contrast"] for b in bands)]
    values = np.vstack([best, found["posterior"]]).T.astype(float)
    values[1] = _unbroken(values[1])
    labels = ["separation (mas)", "position angle (deg)"]
    for band, contrasts in zip(bands, values[2:], strict=True):
        labels.append(f"{plain(band['filter'], 12)} contrast")
        if contrasts.max() > _LOG_BEYOND * contrasts.min():
            contrasts[:] = np.log10(contrasts)
            labels[-1] = f"log10 {labels[-1]}"
    return labels, values[:, 1:], values[:, 0]


def _unbroken(angles_deg: Array) -> Array:
    """The circle cut at its widest gap, so that no peak is split; the first angle is kept."""
    ordered = np.sort(angles_deg % 360)
    start = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
    opened = (angles_deg % 360 - start) % 360
    return opened - opened[0] + angles_deg[0]


def _edges(draws: Array, best: float) -> Array:
    low, high = min(draws.min(), best), max(draws.max(), best)
    margin = 0.05 * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _draw_marginal(axis: Any, draws: Array, edges: Array) -> None:
    axis.hist(draws, edges, histtype="stepfilled", color=BLUE, alpha=0.6)
    for value in np.percentile(draws, [16, 50, 84]):
        axis.axvline(value, color=GREY, lw=0.8, ls="--")
    axis.set_yticks([])


def _draw_joint(axis: Any, draws: Array, edges: tuple[Array, Array]) -> None:
    axis.plot(*draws, ".", color=BLUE, ms=1.5, mew=0, alpha=0.5, rasterized=True)
    # More smoothing would steady the contours, and widen those of a thin valley.
    density = ndimage.gaussian_filter(np.histogram2d(draws[0], draws[1], edges)[0], 0.8)
    ordered = np.sort(density, axis=None)[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.95, 0.68]) * ordered.sum())]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    axis.contour(*centres, density.T, np.unique(levels), colors="black", linewidths=0.8)
