"""What all figures share."""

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


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, and its axes as a flat array."""
    figure = Figure(figsize=(width, height), layout="constrained")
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


def save_png(figure: Figure, path: Path) -> Path:
    """Whole or not at all."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)
    return path
