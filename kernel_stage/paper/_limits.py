"""Figures 7 to 11: ROC curves, contrast limits and mass limits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kernel_stage.detection import energy_roc, neyman_pearson_roc
from kernel_stage.masses import at_age, mass_limits, read_isochrones
from kernel_stage.optics import sky_offset_mas
from kernel_stage.paper._model import ANGLE_COLOURS
from kernel_stage.paper._study import ANGLE_DEG, BRIGHT, HIGH, LOW, TREATMENTS, Study
from kernel_stage.report import BLUE, GREEN, GREY, ORANGE, TESTS, new_figure, plot_mass_limits

_WISE_1405 = {"parallax_mas": 129.0, "age_gyr": 1.0, "primary_mass_mjup": 30.0}


def _contrast_axes(axis: Any, title: str) -> None:
    axis.set(yscale="log", xlabel="separation (mas)", ylabel="contrast", title=title)
    axis.invert_yaxis()
    axis.grid(alpha=0.3)
    axis.legend(fontsize=8)


def roc(study: Study) -> Figure:
    """For a companion at 200 mas and a contrast of 1200."""
    figure, axes = new_figure(10, 4.8, 1, 2)
    rates = np.r_[0.005, np.linspace(0.01, 0.99, 99)]
    for axis, star in zip(axes, (HIGH, LOW), strict=True):
        test = study.test(star)
        signature = test.signature(200, ANGLE_DEG, 1200)
        counted = test.monte_carlo_roc(rates, signature, study.draws)
        formulae = {
            "neyman_pearson": neyman_pearson_roc(rates, signature),
            "energy": energy_roc(rates, signature),
        }
        for name, (label, colour) in TESTS.items():
            axis.plot(rates, counted[name], colour, label=f"{label}, Monte Carlo")
        for name, curve in formulae.items():
            axis.plot(rates, curve, "k--", lw=0.9, label="formulae" if name == "energy" else None)
        gaps = [np.abs(counted[name] - curve).max() for name, curve in formulae.items()]
        study.note(f"largest ROC gap of T_NP and T_E, {star}", gaps)
        study.note(
            f"power of T_NP, T_B, T_E at 10%, {star}",
            [np.interp(0.1, rates, counted[n]) for n in TESTS],
        )
        axis.plot([0, 1], [0, 1], color=GREY, lw=0.7)
        axis.set(title=star, xlabel="false-alarm probability", ylabel="detection probability")
        axis.legend(fontsize=8)
    return figure


def three_tests(study: Study) -> Figure:
    """Limits at 315 deg: formulae, Monte Carlo counts, and the loss to drift."""
    figure, axes = new_figure(11, 4.8, 1, 2)
    for axis, star in zip(axes, (HIGH, LOW), strict=True):
        for name, (label, colour) in TESTS.items():
            axis.plot(*study.limit(star, "stable", name), "--", c=colour, label=f"{label}, stable")
            if name != "energy":
                axis.plot(
                    *study.limit(star, "paper", name), c=colour, label=f"{label}, 16 nm drift"
                )
        places = [100, 200, 400, 800]
        counted = [_counted_limit(study, star, separation_mas) for separation_mas in places]
        axis.plot(places, counted, "o", c=BLUE, mfc="none", label="$T_B$, Monte Carlo")
        limits = [study.at_200_mas(star, "stable", name) for name in TESTS]
        study.note(f"T_NP, T_B, T_E limits at 200 mas, stable, {star}", limits)
        study.note(f"T_B limit at 200 mas by Monte Carlo, stable, {star}", counted[1])
        study.note(
            f"T_B limit at 200 mas with drift: paper's way, ours, {star}", _with_drift(study, star)
        )
        _contrast_axes(axis, star)
    return figure


def _with_drift(study: Study, star: str) -> list[float]:
    dataset = study.observe(star, TREATMENTS["paper"], noise=False)
    drift, total = np.diag(dataset.term_covariance("drift")), np.diag(dataset.comparison.covariance)
    shares = [np.mean(drift / total), drift.sum() / total.sum()]
    study.note(f"drift's share of the variance: mean over kernels, of the sum, {star}", shares)
    return [study.at_200_mas(star, way) for way in ("paper", "ours")]


def _counted_limit(study: Study, star: str, separation_mas: float) -> float:
    """The contrast that the whole search detects 68% of the time, from injections around it."""
    test = study.test(star)
    contrasts = np.interp(separation_mas, *study.limit(star, "stable")) * np.array([1.4, 1.0, 0.7])
    signals = np.array([test.signature(separation_mas, ANGLE_DEG, c) for c in contrasts])
    noise = np.random.default_rng(8).standard_normal((study.draws // 10, 1, signals.shape[1]))
    rates = np.mean(test.statistic(signals + noise) > test.threshold(0.01), axis=0)
    return float(np.exp(np.interp(0.68, rates, np.log(contrasts))))


def by_angle(study: Study) -> Figure:
    """T_B at three angles, beside the contrast at which a companion's peak equals each noise."""
    figure, axes = new_figure(11, 4.8, 1, 2)
    for axis, star in zip(axes, (HIGH, LOW), strict=True):
        for angle_deg, colour in ANGLE_COLOURS.items():
            separations, contrasts = study.limit(star, "stable", angle_deg=angle_deg)
            axis.plot(separations, contrasts, c=colour, label=f"$T_B$ at {angle_deg:g} deg")
        stamp = study.expected(star).comparison.dataset.science.members[0].stamp
        offsets = (
            sky_offset_mas(separations, ANGLE_DEG)
            @ np.linalg.inv(stamp.geometry.pixel_to_sky_mas).T
        )
        columns, rows = (stamp.fit.centre_px + offsets).round().astype(int).T
        for name, style in (("photon", "--"), ("read", ":")):
            sigma = np.sqrt(getattr(stamp.noise, name)[rows, columns])
            axis.plot(
                separations, stamp.image.max() / sigma, style, c=GREY, label=f"peak = {name} noise"
            )
        _contrast_axes(axis, star)
    return figure


def masses(study: Study) -> Figure:
    """WISE 1405+5534, a primary of 30 Jupiter masses at 1 Gyr and 129 mas of parallax."""
    separations_mas, contrasts = study.limit(HIGH, "stable")
    separations_au = separations_mas / _WISE_1405["parallax_mas"]
    if study.isochrones is None:
        figure, (axis,) = new_figure(6.2, 4.4)
        axis.plot(separations_au, contrasts, BLUE, label="$T_B$; give --isochrones for masses")
        _contrast_axes(axis, "WISE 1405+5534")
        axis.set_xlabel("projected separation (au)")
        return figure
    grid = read_isochrones(study.isochrones)
    isochrone = at_age(grid, grid.column_for("F480M", study.mode.name), _WISE_1405["age_gyr"])
    needed = 10 ** (0.4 * (isochrone.magnitude_of(1) - isochrone.magnitude_of(30)))
    study.note("contrast of 1 Jupiter mass", needed)
    for way in ("stable", "paper", "ours"):
        curve = study.limit(HIGH, way)[1]
        if (first := int(np.argmax(curve >= needed))) > 0:
            pair = slice(first - 1, first + 1)
            study.note(
                f"au where it is reached, {way}",
                np.interp(needed, curve[pair], separations_au[pair]),
            )
    band = {"filter": "F480M", "separation_mas": separations_mas, "binary": contrasts[:, None]}
    options: dict[str, Any] = dict(_WISE_1405)
    figure = plot_mass_limits(
        mass_limits(
            {"observation": {"mode": study.mode.mode}, "limits": {"filters": [band]}},
            study.isochrones,
            **options,
        )
    )
    figure.axes[0].axhline(1, color=ORANGE, lw=1)
    figure.suptitle("WISE 1405+5534")
    return figure


def bright(study: Study) -> Figure:
    """The brightest unsaturated star, for 20 minutes."""
    figure, (axis,) = new_figure(6.6, 4.8)
    for way, label, style, colour in (
        ("stable", "stable wavefront", "-", BLUE),
        ("paper", "16 nm drift, on the diagonal (the paper)", "--", ORANGE),
        ("ours", "16 nm drift, full covariance (the default)", "-", GREEN),
    ):
        axis.plot(*study.limit(BRIGHT, way), style, c=colour, label=label)
    study.note(f"T_B limit at 200 mas, stable, {BRIGHT}", study.at_200_mas(BRIGHT, "stable"))
    study.note(
        f"T_B limit at 200 mas with drift: paper's way, ours, {BRIGHT}", _with_drift(study, BRIGHT)
    )
    _contrast_axes(axis, f"$T_B$ for {BRIGHT}")
    return figure
