"""What all figures share."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from kernel_stage.base import atomic_path

Tree = Mapping[str, Any]

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#777777"
TESTS = {
    "neyman_pearson": ("$T_{NP}$ (bound)", ORANGE),
    "binary": ("$T_B$", BLUE),
    "energy": ("$T_E$", GREEN),
}


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self, dpi=100)


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, and its axes as a flat array."""
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def plain(text: object, most: int = 44) -> str:
    """A user's text, shortened, with nothing in it that matplotlib would take as a formula."""
    shown = "".join(c if c.isprintable() else "?" for c in str(text))
    if len(shown) > most:
        shown = f"{shown[: most // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{shown[-most // 2 :]}"
    return shown.replace("$", r"\$")


def on_sky(product: Tree) -> bool:
    """Whether the product's angles are east of north."""
    return all(warning["code"] != "no-orientation" for warning in product["warnings"])


def label_sky(axis: Any, reach_mas: float, oriented: bool = True) -> None:
    """Axes of (east, north) offsets, with north up and east left."""
    names = ("East", "North") if oriented else ("Detector -x", "Detector +y")
    axis.set(xlabel=f"{names[0]} (mas)", ylabel=f"{names[1]} (mas)", aspect=1)
    axis.set(xlim=(reach_mas, -reach_mas), ylim=(-reach_mas, reach_mas))


def png_bytes(figure: Figure, dpi: int) -> bytes:
    """The same figure gives the same bytes."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, metadata={"Software": None})
    return png.getvalue()


def save_png(figure: Figure, path: Path) -> Path:
    """Whole or not at all."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)
    return path
