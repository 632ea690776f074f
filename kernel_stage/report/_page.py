"""The HTML page. It has no script and loads nothing, and all that came from a file is escaped."""

import base64
import os
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

from kernel_stage.base import CAUTION, NOTE, atomic_path
from kernel_stage.product import (
    FIVE_SIGMA,
    describe_drift,
    describe_notes,
    findings,
    on_kernel_phases,
    summary_lines,
    verdict,
    warning_groups,
)
from kernel_stage.report._data_figures import plot_pupil, stamp_rows
from kernel_stage.report._fit_figures import (
    plot_detection_map,
    plot_model_against_data,
    plot_residuals,
)
from kernel_stage.report._image_figure import plot_subtracted
from kernel_stage.report._limit_figures import (
    plot_contrast_curves,
    plot_injections,
    plot_noise_budget,
)
from kernel_stage.report._posterior_figure import plot_posterior
from kernel_stage.report._style import Tree, on_sky, png_bytes

_MOST_VISITS, _MOST_DITHERS = 6, 5  # each adds figures to draw and to embed
_TESTS = {
    "binary": "Binary, T_B",
    "kernel_phase": "T_B on kernel phases alone",
    "energy": "Energy, T_E",
    "neyman_pearson": "Known, T_NP",
}
_COLUMNS = {
    "statistic": "Statistic",
    "threshold": "Threshold",
    "log10_p_value": "log10 p",
    "sigma": "Sigma",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 70rem;
       margin: 0 auto; padding: 1rem 1.2rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; } h2 { margin-top: 2rem; border-bottom: 1px solid #ccc; }
.verdict { padding: .3rem 1rem; border-left: 6px solid #777; background: #f3f3f3; }
.detected { border-color: #0072b2; background: #e8f3fa; }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start; }
img { max-width: 100%; height: auto; } .scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #e4e4e4; overflow-wrap: break-word; }
"""


def write_report(product: Tree, path: str | os.PathLike[str]) -> Path:
    """Write a product as one HTML page, which has no script and loads nothing.

    Parameters
    ----------
    product : Product
        From the step, `analyse` or `open_product`.
    path : path-like
        The HTML file.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> from kernel_stage.report import write_report
    >>> from kernel_stage import open_product
    >>> product = open_product("target_kerphase.asdf")
    >>> write_report(product, "star.html").name
    'star.html'
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        page = _page(product)
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def notebook_html(product: Tree) -> str:
    """The summary and the map, with no style that could leak into the notebook."""
    lines = escape("\n".join(summary_lines(product)))
    text = f'<pre style="white-space: pre-wrap">{lines}</pre>'
    return text + _figures([("Detection map", plot_detection_map(product))])


def _page(product: Tree) -> str:
    datasets, meta = product["datasets"], product["meta"]
    title = escape(" - ".join(filter(None, (datasets[0].get("star"), meta["filename"]))))
    fit = [("Detection map", plot_detection_map), ("Model against data", plot_model_against_data)]
    software = ", ".join(f"{name} {version}" for name, version in meta["software"].items())
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
        _verdict(product),
        _subtracted(product, 0),
        "<h2>Warnings</h2>" + _warnings(product),
        "<h2>Search</h2>" + _tests(product),
        _figures([*((name, draw(product)) for name, draw in fit)]),
        _figures([("Whitened residuals", plot_residuals(product))]),
        _posteriors(product),
        _limits(product),
        *(_visit(product, indices) for indices in _visits(datasets)[:_MOST_VISITS]),
        "<h2>Inputs and parameters</h2>" + _inputs(datasets),
        "<details><summary>Parameters</summary>",
        _table(("Name", "Value"), product["parameters"].items()) + "</details>",
        f"<p>Made on {escape(str(meta['date']))} with {escape(software)}.</p>\n</html>\n",
    ]
    return "\n".join(parts)


def _verdict(product: Tree) -> str:
    lines = findings(product, numbered=True)
    if not on_sky(product):
        lines.append("Angles count from the detector's +y axis, not from north.")
    kind = "verdict detected" if product["detection"]["detected"] else "verdict"
    body = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return f'<div class="{kind}"><p><strong>{escape(verdict(product))}</strong></p>{body}</div>'


def _warnings(product: Tree) -> str:
    """As in the summary, with every message folded away below."""
    cautions, notes = warning_groups(product, CAUTION), warning_groups(product, NOTE)
    if not (cautions or notes):
        return "<p>None.</p>"
    rows = [(one.code, one.extent, one.first_message) for one in cautions]
    shown = _table(("Caution", "Count", "Message"), rows) if rows else "<p>No cautions.</p>"
    if notes:
        shown += f"<p>{escape(describe_notes(notes))}</p>"
    every = [(one.level, one.code, text) for one in cautions + notes for text in one.messages]
    table = _table(("Level", "Code", "Message"), every)
    return f"{shown}<details><summary>Every message</summary>{table}</details>"


def _subtracted(product: Tree, index: int) -> str:
    if "single_residual" not in product["datasets"][index]:
        return ""
    return _figures([("The image less the fitted stars", plot_subtracted(product, index))])


def _tests(product: Tree) -> str:
    detection = product["detection"]
    tests = {label: detection[name] for name, label in _TESTS.items() if name in detection}
    if on_kernel_phases(product):
        tests.pop(_TESTS["kernel_phase"], None)  # it is the binary test itself
    keys = [key for key in _COLUMNS if key in detection["binary"]]
    rows = [
        (label, *(f"{test[key]:.1f}" if key in test else "" for key in keys))
        for label, test in tests.items()
    ]
    table = _table(("Test", *(_COLUMNS[key] for key in keys)), rows)
    return f"{table}<p>Noise scale {detection['noise_scale']:.2f}. T_E is not scaled.</p>"


def _posteriors(product: Tree) -> str:
    figures = [
        (f"Posterior of companion {index + 1}", plot_posterior(product, index))
        for index, found in enumerate(product["companions"])
        if len(found.get("posterior", ()))
    ]
    return "<h2>Posterior</h2>" + _figures(figures) if figures else ""


def _limits(product: Tree) -> str:
    figures = [("Contrast curves", plot_contrast_curves(product))]
    if "noise_budget" in product["datasets"][0]:
        figures.append(("Noise budget of the first exposure", plot_noise_budget(product)))
    section = "<h2>Limits</h2>" + _figures(figures)
    if "five_sigma" in product["limits"]:
        section += f"<p>{FIVE_SIGMA}</p>"
    if len(product.get("injections", {}).get("detected", ())):
        section += _figures([("Injected companions", plot_injections(product))])
    return section


def _visits(datasets: Sequence[Tree]) -> list[list[int]]:
    """A visit's dithers follow each other, and have one budget and one residual."""
    groups = groupby(range(len(datasets)), lambda index: datasets[index].get("noise_budget", index))
    return [list(indices) for _, indices in groups]


def _visit(product: Tree, indices: list[int]) -> str:
    datasets, first = product["datasets"], indices[0]
    dataset, dithers = datasets[first], [datasets[index] for index in indices[:_MOST_DITHERS]]
    text = f"{_mode(dataset)}, from {', '.join(datasets[index]['filename'] for index in indices)}."
    if drift := describe_drift([dataset]):
        text += f" Wavefront change: {drift}."
    figures = []
    if "stamp" in dataset:
        figures += [("Stamps", row) for row in stamp_rows(product, dithers)]
        text += (
            " On the stamps, crosses are filled pixels and the dotted circle is the window's edge."
        )
    if _mode(dataset) not in map(_mode, datasets[:first]):
        figures.append(("Pupil and uv coverage", plot_pupil(product, first)))
    if first and "noise_budget" in dataset:
        figures.append(("Noise budget", plot_noise_budget(product, first)))
    heading = (
        f"Exposures {first + 1} to {indices[-1] + 1}" if indices[1:] else f"Exposure {first + 1}"
    )
    subtracted = _subtracted(product, first) if first else ""  # the first leads the page
    return (
        f"<h2>{heading} of {len(datasets)}</h2><p>{escape(text)}</p>{subtracted}{_figures(figures)}"
    )


def _mode(dataset: Tree) -> str:
    return " ".join(dataset.get(key, "") for key in ("instrument", "filter", "pupil")).strip()


def _inputs(datasets: Sequence[Tree]) -> str:
    entries = [("target", dataset) for dataset in datasets]
    entries += [("calibrator", entry) for dataset in datasets for entry in dataset["calibrators"]]
    rows = [
        (
            "set aside" if e.get("set_aside") else role,
            e["filename"],
            e.get("star", ""),
            e["sha256"][:12],
        )
        for role, e in entries
    ]
    return _table(("Role", "File", "Star", "SHA-256"), dict.fromkeys(rows))


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    lines = [line("th", headings), *(line("td", row) for row in rows)]
    return '<div class="scroll"><table>' + "\n".join(lines) + "</table></div>"


def _figures(figures: Sequence[tuple[str, Figure]]) -> str:
    images = []
    for name, figure in figures:
        source = f"data:image/png;base64,{base64.b64encode(png_bytes(figure, dpi=130)).decode()}"
        images.append(f'<img alt="{name}" width="{92 * figure.get_figwidth():.0f}" src="{source}">')
    return f'<div class="figures">{"".join(images)}</div>'
