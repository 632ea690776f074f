"""The pixel stage: from exposures to clean stamps, sorted by mode, and a setup for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kernel_stage.analysis._once import once_each
from kernel_stage.analysis._one_star import left_out, on_target, usable_stamps
from kernel_stage.base import KernelPhaseError, Memo, Notice, Settings, with_progress
from kernel_stage.detection import OUTER, choose_region
from kernel_stage.extraction import (
    Setup,
    Stamp,
    Surroundings,
    choose_setup,
    library_stars,
    make_stamp,
    nominal_geometry,
    widest_window_mas,
    without_neighbours,
)
from kernel_stage.instruments import Exposure, Instrument, is_about
from kernel_stage.optics import WINDOW_REACH
from kernel_stage.reading import PsfLibrary

MAX_EXPOSURES = 200
_KEPT_BYTES = 2e7  # enough for the stamps of a visit, which may be cleared twice
_CALIBRATOR_CLEARING = 4.0  # lambda/D: nearer in, a second star cannot be told from speckles


@dataclass(frozen=True, eq=False)
class Request:
    """What one product is to be made from.

    Attributes
    ----------
    science, calibrators, psfs
        The target's exposures, other stars' exposures, and PSF libraries.
    is_screened
        The calibrators are already known to be single, as in a survey.
    chose_calibrators
        They were not the user's choice, so one that is dropped is no cause for a caution.
    memo
        It keeps what is made of each exposure, for other requests that are given it too.
    quiet
        No progress is shown.
    """

    science: Sequence[Exposure]
    calibrators: Sequence[Exposure] = ()
    psfs: Sequence[PsfLibrary] = ()
    is_screened: bool = False
    memo: Memo = field(default_factory=lambda: Memo(_KEPT_BYTES))
    quiet: bool = True
    chose_calibrators: bool = False


def prepare(request: Request, settings: Settings) -> tuple[list[Setup], list[Notice]]:
    """A setup for each mode that can be used, reddest first; and the warnings.

    Nothing depends on the order in which the exposures were given.
    """
    science, calibrators, notices = on_target(request.science, request.calibrators)
    _check_size(science, calibrators, settings)
    notices += _match(science, calibrators, request.psfs)
    quiet, memo = request.quiet, request.memo
    stamps = _stamps(science, [], notices, quiet, memo)
    instruments = {s.exposure.instrument.mode: s.exposure.instrument for s in stamps}
    modes = sorted(instruments.values(), key=_mode_order)
    setups, errors, reddest_mas = [], [], modes[0].resolution_mas
    for mode in (instrument.mode for instrument in modes):
        targets = [s for s in stamps if s.exposure.instrument.mode == mode]
        offered = [e for e in calibrators if e.instrument.mode == mode]
        library = _stamps(offered, targets, notices, quiet, memo)
        if offered and not library:
            raise offered[0].error(
                "is both the target and its calibrator, which would cancel any companion. "
                "Give an exposure of another star."
            )
        notices += _unfit_libraries(request.psfs, targets[0], bool(library))
        try:
            setups.append(_setup(targets, library, request.psfs, reddest_mas, settings, memo))
        except KernelPhaseError as error:  # a star that is too faint in one filter has others
            if not any(is_about(error, stamp.exposure) for stamp in targets):
                raise
            errors.append(error)
    if not setups:
        raise errors[0]
    return setups, notices + [left_out(error) for error in errors]


def _setup(
    targets: list[Stamp],
    library: list[Stamp],
    psfs: Sequence[PsfLibrary],
    reddest_mas: float,
    settings: Settings,
    memo: Memo,
) -> Setup:
    """Of one mode's stamps, with their neighbours subtracted and any PSF library's stars added."""
    resolution_mas = targets[0].exposure.instrument.resolution_mas
    searched_mas = _searched_mas(resolution_mas, reddest_mas, settings)
    library = [as_calibrator(stamp, memo) for stamp in library]
    serving = [psf for psf in psfs if psf.serves(targets[0].exposure.instrument)]

    def chosen(stamps: list[Stamp], needed_mas: float) -> Setup:
        others = library + [make_stamp(exposure) for exposure in library_stars(serving, stamps)]
        if len({stamp.geometry.measured for stamp in stamps + others}) > 1:
            stamps, others = ([_nominal(s) for s in some] for some in (stamps, others))
        return choose_setup(stamps, others, settings, needed_mas)

    first = [cleared(stamp, searched_mas, resolution_mas, memo) for stamp in targets]
    setup = chosen(first, searched_mas + resolution_mas)
    if resolution_mas < reddest_mas or setup.reach_mas >= searched_mas + resolution_mas:
        return setup
    # An edge or a faint star has narrowed the window, and no fit reaches a star in its taper.
    margin_mas = max(setup.reach_mas - searched_mas, 0)
    again = [cleared(s, setup.reach_mas - margin_mas, margin_mas, memo) for s in targets]
    is_same = [len(s.neighbours) for s in again] == [len(s.neighbours) for s in first]
    return setup if is_same else chosen(again, setup.reach_mas)


def _unfit_libraries(psfs: Sequence[PsfLibrary], target: Stamp, has_others: bool) -> list[Notice]:
    """Warnings of the libraries that are of this stamp's filter, and yet cannot calibrate it."""
    mode = target.exposure.instrument
    serving = [psf for psf in psfs if psf.serves(mode)]
    notices = [
        Notice(
            "calibrator-unused",
            f"{psf.path.name}: does not show the star of {mode.mode}, and was not used. Check its "
            f"pupil ({psf.pupil or 'not stated'}), filter and oversampling.",
        )
        for psf in serving
        if not library_stars([psf], [target])
    ]
    is_alone = notices and len(notices) == len(serving) and not has_others
    return [*notices, _no_calibrator(mode.mode)] if is_alone else notices


def cleaned(exposure: Exposure, memo: Memo) -> Stamp:
    """The exposure's stamp, with its neighbours still in it. The memo keeps it."""
    return memo.get(exposure, lambda: make_stamp(exposure), lambda stamp: stamp.nbytes)


def surroundings(stamp: Stamp, memo: Memo) -> Surroundings:
    """The other stars on and just off a stamp. The memo keeps them."""
    return memo.get((Surroundings, stamp), lambda: Surroundings.of(stamp), lambda made: made.nbytes)


def cleared(stamp: Stamp, beyond_mas: float, margin_mas: float, memo: Memo) -> Stamp:
    """The stamp less the neighbours that `Surroundings.beyond` names. The memo keeps it."""
    around = surroundings(stamp, memo)
    key = around.stamp, around.beyond(beyond_mas, margin_mas)
    return memo.get(key, lambda: without_neighbours(*key), lambda made: made.nbytes)


def as_calibrator(stamp: Stamp, memo: Memo) -> Stamp:
    """The stamp less every neighbour that stands clear of its star."""
    return cleared(stamp, _CALIBRATOR_CLEARING * stamp.exposure.instrument.resolution_mas, 0, memo)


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
    reach_mas = WINDOW_REACH * min(widest_window_mas(exposure) for exposure in science)
    choose_region(settings, [e.instrument.resolution_mas for e in science], reach_mas)


def _match(
    science: Sequence[Exposure], calibrators: Sequence[Exposure], psfs: Sequence[PsfLibrary]
) -> list[Notice]:
    """Name the calibrators that fit no target, and the targets that have no calibrator."""
    wanted = sorted({exposure.instrument.mode for exposure in science})
    kinds = [(exposure.name, exposure.instrument.mode) for exposure in calibrators]
    for psf in psfs:
        served = {e.instrument.mode for e in science if psf.serves(e.instrument)}
        kinds += [(psf.path.name, mode) for mode in served or [f"{psf.detector} {psf.band}"]]
    offered = {mode for _, mode in kinds}
    notices = []
    for name, mode in sorted(kind for kind in kinds if kind[1] not in wanted):
        cause = f"{name}: is in {mode}, but the target is in {' and '.join(wanted)}."
        if not offered & set(wanted):
            raise KernelPhaseError(f"{cause} Give a calibrator in the same filter and pupil.")
        notices.append(Notice("calibrator-unused", f"{cause} It was not used."))
    return notices + [_no_calibrator(mode) for mode in wanted if mode not in offered]


def _no_calibrator(mode: str) -> Notice:
    return Notice(
        "no-calibrator",
        f"There is no calibrator in {mode}, so the model's own PSF is used and the "
        "false-alarm rate is not assured.",
    )


def _stamps(
    exposures: Sequence[Exposure],
    taken: list[Stamp],
    notices: list[Notice],
    quiet: bool,
    memo: Memo,
) -> list[Stamp]:
    """Their stamps, in a fixed order, less any that is unusable or already in use."""
    title = "Cleaning calibrators" if taken else "Cleaning the target's exposures"
    stamps, unusable = usable_stamps(
        with_progress(title, exposures, quiet), lambda exposure: cleaned(exposure, memo)
    )
    stamps.sort(key=lambda stamp: (stamp.exposure.name, *stamp.position_px, stamp.fit.flux))
    kept, repeated = once_each(stamps, taken)
    notices += unusable + repeated
    return kept
