"""From exposures to calibrated datasets: sorting by mode, and the stages for each mode."""

from collections.abc import Sequence
from dataclasses import replace

from kernel_stage.analysis._once import once_each
from kernel_stage.base import KernelPhaseError, Memo, Notice, Settings, with_progress
from kernel_stage.detection import OUTER, choose_region
from kernel_stage.extraction import (
    Stamp,
    choose_setup,
    make_stamp,
    nominal_geometry,
    widest_window_mas,
    without_neighbours,
)
from kernel_stage.instruments import Exposure, Instrument
from kernel_stage.noise import Dataset, calibrate

MAX_EXPOSURES = 200
_MANY_EXPOSURES = 12  # fewer take too little time for progress to be more than noise
_CALIBRATOR_CLEARING = 4.0  # lambda/D: nearer in, a second star cannot be told from speckles


def reduce(
    science: Sequence[Exposure],
    calibrators: Sequence[Exposure],
    settings: Settings,
    quiet: bool = True,
    memo: Memo | None = None,
) -> tuple[list[Dataset], list[Notice]]:
    """The datasets, in an order that does not depend on that of the exposures.

    The `memo` keeps what is made of each exposure, for other calls that are given it too.
    """
    memo = memo or Memo()
    _check_size(science, calibrators, settings)
    modes = sorted({e.instrument.mode: e.instrument for e in science}.values(), key=_mode_order)
    notices = _match(science, calibrators)
    datasets = []
    quiet = quiet or len(science) + len(calibrators) <= _MANY_EXPOSURES
    for mode in (instrument.mode for instrument in modes):
        targets = _stamps(
            [e for e in science if e.instrument.mode == mode], [], notices, quiet, memo
        )
        offered = [e for e in calibrators if e.instrument.mode == mode]
        library = _stamps(offered, targets, notices, quiet, memo)
        if offered and not library:
            raise offered[0].error(
                "is both the target and its calibrator, which would cancel any companion. "
                "Give an exposure of another star."
            )
        resolution_mas = targets[0].exposure.instrument.resolution_mas
        searched_mas = _searched_mas(resolution_mas, modes[0].resolution_mas, settings)
        targets = [without_neighbours(s, searched_mas + resolution_mas) for s in targets]
        library = [_cleared(s, _CALIBRATOR_CLEARING * resolution_mas, memo) for s in library]
        if len({stamp.geometry.measured for stamp in targets + library}) > 1:
            targets, library = ([_nominal(s) for s in stamps] for stamps in (targets, library))
        datasets += calibrate(choose_setup(targets, library, settings), settings, memo)
    return datasets, notices


def cleaned(exposure: Exposure, memo: Memo) -> Stamp:
    """Its stamp."""
    return memo.get(exposure, lambda: make_stamp(exposure), lambda stamp: stamp.nbytes)


def _cleared(stamp: Stamp, beyond_mas: float, memo: Memo) -> Stamp:
    key = stamp, beyond_mas
    return memo.get(key, lambda: without_neighbours(*key), lambda cleared: cleared.nbytes)


def _searched_mas(resolution_mas: float, reddest_mas: float, settings: Settings) -> float:
    """A companion that a redder filter's search reaches is no neighbour, if the window holds it."""
    joint_mas = min(OUTER * reddest_mas, settings.max_window * resolution_mas)
    return max(settings.max_separation or 0, OUTER * resolution_mas, joint_mas)


def _nominal(stamp: Stamp) -> Stamp:
    """An error of the pupil's place on the pixels cancels only if every exposure has it."""
    to_pupil = nominal_geometry(stamp.exposure.instrument.detector, 0).pixel_to_pupil_mas
    return replace(stamp, geometry=replace(stamp.geometry, pixel_to_pupil_mas=to_pupil))


def _mode_order(instrument: Instrument) -> tuple[float, str]:
    return -instrument.band.mean_m, instrument.mode


def _check_size(
    science: Sequence[Exposure], calibrators: Sequence[Exposure], settings: Settings
) -> None:
    """Refuse what is too large before any pixel is read."""
    if not science:
        raise KernelPhaseError("There is no science exposure to analyse.")
    if len(science) + len(calibrators) > MAX_EXPOSURES:
        raise science[0].error(
            f"comes with more than the limit of {MAX_EXPOSURES} exposures for one product. "
            "Use fewer calibrators, or `kernel-stage survey` for many stars."
        )
    reach_mas = 0.75 * min(widest_window_mas(exposure) for exposure in science)
    choose_region(settings, [e.instrument.resolution_mas for e in science], reach_mas)


def _match(science: Sequence[Exposure], calibrators: Sequence[Exposure]) -> list[Notice]:
    """Name the calibrators that fit no target, and the targets that have no calibrator."""
    wanted = sorted({exposure.instrument.mode for exposure in science})
    unused = sorted(
        (e for e in calibrators if e.instrument.mode not in wanted), key=lambda e: e.name
    )
    offered = {exposure.instrument.mode for exposure in calibrators}
    notices = []
    for exposure in unused:
        cause = f"is in {exposure.instrument.mode}, but the target is in {' and '.join(wanted)}."
        if not offered & set(wanted):
            raise exposure.error(f"{cause} Give a calibrator in the same filter and pupil.")
        notices.append(exposure.notice("calibrator-unused", f"{cause} It was not used."))
    for mode in wanted:
        if mode not in offered:
            message = (
                f"There is no calibrator in {mode}, so the model's own PSF is used and the "
                "false-alarm rate is not assured."
            )
            notices.append(Notice("no-calibrator", message))
    return notices


def _stamps(
    exposures: list[Exposure], taken: list[Stamp], notices: list[Notice], quiet: bool, memo: Memo
) -> list[Stamp]:
    """Their stamps, in a fixed order, less any whose pixels are already in use."""
    title = "Cleaning calibrators" if taken else "Cleaning the target's exposures"
    stamps = [cleaned(exposure, memo) for exposure in with_progress(title, exposures, quiet)]
    stamps.sort(key=lambda stamp: (stamp.exposure.name, *stamp.position_px, stamp.fit.flux))
    kept, repeated = once_each(stamps, taken)
    notices += repeated
    return kept
