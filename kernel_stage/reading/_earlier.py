"""Calibrators that earlier runs of the pipeline have left in its output folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kernel_stage.reading._level import MODE_KEYS, is_set, number, star_name, text
from kernel_stage.reading._same_star import plain_name
from kernel_stage.reading._sift import header_of, is_auxiliary

_MOST = 20  # the nearest in time: each costs an extraction, and later ones have drifted further


def earlier_calibrators(folder: Path, target: Mapping[str, Any]) -> list[Path]:
    """The IS_PSF products of other stars, in this header's programme and mode."""

    def serves(header: Mapping[str, Any]) -> bool:
        return (
            is_set(header, "IS_PSF")
            and not is_auxiliary(header)
            and all(text(header, k) == text(target, k) for k in ("PROGRAM", "DETECTOR", *MODE_KEYS))
            and plain_name(star_name(header)) != plain_name(star_name(target))
        )

    mjd = number(target, "EXPMID") or 0
    paths = [*folder.glob("*_cal.fits"), *folder.glob("*_calints.fits")]
    days = {p: abs((number(h, "EXPMID") or 0) - mjd) for p in paths if serves(h := header_of(p))}
    return sorted(days, key=lambda path: (days[path], path))[:_MOST]
