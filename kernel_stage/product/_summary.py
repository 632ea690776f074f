"""A product in a few lines that a person can read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MOST_WARNINGS = 12  # more would scroll the verdict off a terminal


def summary_lines(product: Mapping[str, Any]) -> list[str]:
    """Verdict, companions, depth and warnings."""
    detection, lines = product["detection"], [verdict(product)]
    lines += [f"Companion: {describe_companion(found)}" for found in product["companions"]]
    if known := detection.get("neyman_pearson"):
        seen = "detected" if known["detected"] else "not detected"
        lines.append(f"Known companion: {seen} by T_NP (log10 p {known['log10_p_value']:.1f})")
    lines.append(f"Depth: {describe_depth(product['limits'])}")
    warnings = product["warnings"]
    lines += [f"Warning [{w['code']}]: {w['message']}" for w in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        codes = ", ".join(dict.fromkeys(w["code"] for w in warnings[_MOST_WARNINGS:]))
        lines.append(
            f"Warnings: {len(warnings) - _MOST_WARNINGS} more are in the product ({codes})"
        )
    return lines if warnings else [*lines, "Warnings: none"]


def verdict(product: Mapping[str, Any]) -> str:
    """The binary test's, in one line."""
    detection, binary = product["detection"], product["detection"]["binary"]
    count = len(product["companions"])
    found = {0: "no companion", 1: "companion"}.get(count, f"{count} companions")
    return (
        f"Verdict: {found} detected at a false-alarm probability of {detection['false_alarm']:g} "
        f"(T_B {binary['statistic']:.1f}, threshold {binary['threshold']:.1f}, "
        f"log10 p {binary['log10_p_value']:.1f})"
    )


def describe_companion(found: Mapping[str, Any]) -> str:
    """Its place, and its contrast in each filter."""
    contrasts = "; ".join(
        f"{band['filter']} contrast {_with_error(band, 'contrast')} "
        f"({2.5 * np.log10(band['contrast']):.2f} mag)"
        for band in found["filters"]
    )
    return (
        f"{_with_error(found, 'separation_mas')} mas, "
        f"position angle {_with_error(found, 'position_angle_deg')} deg, {contrasts}"
    )


def describe_depth(limits: Mapping[str, Any]) -> str:
    """The T_B limit, median over angle, at three separations."""
    separations, contrasts = limits["separation_mas"], np.median(limits["binary"], axis=1)
    picks = dict.fromkeys(round(share * (len(separations) - 1)) for share in (0.16, 0.37, 0.9))
    return "contrast " + ", ".join(
        f"{contrasts[i]:.0f} ({2.5 * np.log10(contrasts[i]):.1f} mag) at {separations[i]:.0f} mas"
        for i in picks
    )


def _with_error(values: Mapping[str, Any], name: str) -> str:
    error = values[f"{name}_err"]
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 4)) if 0 < error < np.inf else 0
    return f"{values[name]:.{digits}f} +/- {error:.{digits}f}"
