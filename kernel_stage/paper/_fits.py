"""Figures 2, 5 and 6: the likelihood, and the fits of the eight signatures."""

from dataclasses import astuple

import numpy as np
from matplotlib.figure import Figure

from kernel_stage.optics import polar
from kernel_stage.paper._study import ANGLE_DEG, HIGH, LOW, SIGNATURES, Study
from kernel_stage.report import BLUE, ORANGE, new_figure


def likelihood_map(study: Study) -> Figure:
    """For one noise realisation, at a fixed contrast of 100."""
    test, truth_mas = study.test(HIGH), np.array([-104.0, 104.0])
    separation_mas, angle_deg = polar(truth_mas)
    signal = test.signature(float(separation_mas), float(angle_deg), 100)
    data = signal + np.random.default_rng(2).standard_normal(len(signal))
    axis_mas = np.arange(-400, 401, 16)
    separations, angles = polar(np.stack(np.meshgrid(axis_mas, axis_mas), -1).astype(float))
    misfit = [
        np.sum((data - test.signature(s, a, 100)) ** 2)
        for s, a in zip(separations.flat, angles.flat, strict=True)
    ]
    excess = np.reshape(misfit, separations.shape) - min(misfit)
    figure, (axis,) = new_figure(6, 4.9)
    drawn = axis.pcolormesh(-axis_mas, axis_mas, np.log10(1 + excess), cmap="viridis")
    figure.colorbar(drawn, label=r"$\log_{10}(1 + \Delta\chi^2)$; dark is likely")
    axis.plot(104, 104, "r+", ms=14, mew=2)
    axis.set(xlabel=r"$\alpha$ (mas)", ylabel=r"$\beta$ (mas)", aspect=1, title="Contrast 100")
    return figure


def recovered_signatures(study: Study) -> Figure:
    """Each of the eight signatures in simulated images: its test, and its fit against the truth."""
    figure, axes = new_figure(9.5, 4.6, 1, 2)
    for axis, star in zip(axes, (HIGH, LOW), strict=True):
        test, log_p_values = study.test(star), []
        for seed, truth in enumerate(SIGNATURES):
            dataset = study.observe(star, companions=(truth,), seed=seed)
            statistic, fit = test.fit(test.whiten(dataset.values))
            log_p_values.append(test.log10_p_value(float(statistic)))
            if colour := {(147.0, 10.0): BLUE, (73.5, 100.0): ORANGE}.get(
                (truth.separation_mas, truth.contrast)
            ):
                label = f"{truth.separation_mas:g} mas, contrast {truth.contrast}"
                axis.plot(
                    test.signature(*fit),
                    test.signature(*astuple(truth)),
                    ".",
                    c=colour,
                    label=label,
                    zorder=2 + (colour == ORANGE),
                )
        study.note(f"log10 p of the eight signatures in images, {star}", log_p_values)
        axis.axline((0, 0), slope=1, color="black", lw=0.6)
        axis.set(title=star, xlabel="recovered (whitened)", ylabel="injected (whitened)")
        axis.legend()
    return figure


def parameter_errors(study: Study) -> Figure:
    """Fits to many noise realisations of each signature."""
    figure, axes = new_figure(10.5, 8, 2, 2)
    rng = np.random.default_rng(6)
    for top, bottom, star in zip(axes[:2], axes[2:], (HIGH, LOW), strict=True):
        test, detected, correlations = study.test(star), [], []
        for index, truth in enumerate(SIGNATURES):
            signal = test.signature(*astuple(truth))
            statistics, fits = test.fit(
                signal + rng.standard_normal((study.draws // 20, len(signal)))
            )
            found = statistics > test.threshold(1e-3)
            detected.append(found.mean())
            separations, angles, contrasts = fits[found].T
            correlations.append(
                np.corrcoef(np.log([separations, contrasts]))[0, 1] if found.sum() > 5 else 0
            )
            top.plot(separations, contrasts, ".", c=f"C{index}", ms=3)
            top.plot(truth.separation_mas, truth.contrast, "o", mfc="none", mec="black", ms=9)
            errors = (angles - ANGLE_DEG + 180) % 360 - 180
            bottom.plot(
                index + rng.uniform(-0.3, 0.3, len(errors)), errors, ".", c=f"C{index}", ms=3
            )
        study.note(f"share of the eight detected at 1e-3, {star}", detected)
        study.note(f"correlation of log separation and log contrast, {star}", correlations)
        top.set(title=f"{star}: fits that pass 1e-3", xlabel="separation (mas)", ylabel="contrast")
        top.set(yscale="log", xlim=(40, 200), ylim=(1, 1000))
        labels = [f"{s.separation_mas:g}\n{s.contrast}" for s in SIGNATURES]
        bottom.set_xticks(range(len(labels)), labels)
        bottom.set(
            xlabel="separation (mas) and contrast",
            ylabel="error of the angle (deg)",
            ylim=(-30, 30),
        )
    return figure
