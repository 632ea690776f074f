"""The check that a plugin's author runs."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kernel_stage.analysis import analyse
from kernel_stage.base import Array, KernelPhaseError, Settings
from kernel_stage.instruments import Instrument, registry
from kernel_stage.optics import coverage
from kernel_stage.simulation._scene import Companion, Scene
from kernel_stage.simulation._simulate import simulate

_SAMPLES = 300  # across twice the pupil: finer sees thinner openings, and slows every mode's check


def check_plugin(name: str) -> list[str]:
    """What is wrong with an installed plugin; an empty list if nothing is.

    Every mode's units, pupil and header are checked. Then a binary is simulated and recovered
    with each pupil, which also runs the plugin's noise terms.

    Parameters
    ----------
    name
        The plugin's, in the entry-point group kernel_stage.plugins.

    Returns
    -------
    list of str
        One sentence for each problem.
    """
    plugins = registry()
    modes = plugins.modes.get(name, [])
    if name in plugins.failures:
        return [f"It cannot be used: {plugins.failures[name]}"]
    if name not in plugins.versions:
        raise KernelPhaseError(
            f"No plugin is named {name}. Those in the entry-point group kernel_stage.plugins are "
            f"{', '.join(plugins.versions)}."
        )
    terms = [term for term in plugins.noise_terms() if term.startswith(f"{name}:")]
    if not modes and not terms:
        return ["It offers no mode and no noise term. Is each hook marked with @hookimpl?"]
    problems = [f"{mode.mode}: {problem}" for mode in modes for problem in _of_mode(mode, name)]
    for pupil, mode in {mode.pupil: mode for mode in modes}.items():
        axis = np.linspace(-1, 1, _SAMPLES) * pupil.diameter_m
        problems += [f"{mode.mode}: {problem}" for problem in _of_pupil(mode, axis)]
    counts = Counter((mode.mode, mode.detector.name) for mode in modes)
    problems += [f"{label}: is listed twice." for (label, _), count in counts.items() if count > 1]
    if not problems:
        problems += [
            f"{m.mode}: {problem}" for m in _to_simulate(modes) for problem in _of_a_binary(m)
        ]
    return list(dict.fromkeys(problems))


def _to_simulate(modes: list[Instrument]) -> list[Instrument]:
    """A fully sampled mode of each pupil; failing any, the best there is."""
    if not modes:  # a plugin of noise terms is tried on another's mode
        return _to_simulate([mode for offered in registry().modes.values() for mode in offered])[:1]
    by_pixels = sorted(modes, key=lambda mode: mode.resolution_mas / mode.detector.pixel_mas[0])
    sampled = {mode.pupil: mode for mode in reversed(by_pixels) if mode.fully_sampled}
    return list(sampled.values()) or by_pixels[-1:]


def _of_mode(mode: Instrument, plugin: str) -> Iterator[str]:
    band, pixel_mas = mode.band, mode.detector.pixel_mas
    if not 1e-7 < band.blue_m <= band.mean_m <= band.red_m < 1e-3:
        yield "wavelengths must be in metres, with blue_m <= mean_m <= red_m."
    elif not all(0.1 < mode.resolution_mas / max(side, 1e-30) < 15 for side in pixel_mas):
        yield (
            f"lambda/D is {mode.resolution_mas:.3g} mas and a pixel {pixel_mas[0]:.3g}. Pixels "
            "must be in mas and the diameter in metres."
        )
    if not (mode.detector.gain > 0 and mode.detector.read_noise_e > 0 and mode.wavefront_nm >= 1):
        yield "gain and read noise must be above 0, and the wavefront error in nanometres."
    claim = registry().identify({"DETECTOR": mode.detector.name} | mode.keywords, plugin)
    if claim is None or claim[1] != mode:
        yield "its own header keywords do not identify it."


def _of_pupil(mode: Instrument, axis_m: Array) -> Iterator[str]:
    pupil, step_m = mode.pupil, axis_m[1] - axis_m[0]
    x_m, y_m = np.meshgrid(axis_m, axis_m)
    if not pupil.openings or not (light := pupil.transmission(x_m, y_m, step_m)).any():
        yield "the pupil lets no light through."
        return
    reach_m = np.hypot(x_m, y_m)[light > 0.5].max(initial=0)
    if not 0.7 * pupil.diameter_m < 2 * reach_m < pupil.diameter_m + 2 * step_m:
        yield f"the openings span a circle of {2 * reach_m:.2f} m, which is not diameter_m."
    if np.max(sum(coverage(shape, x_m, y_m, step_m) for shape in pupil.openings)) > 1.9:
        yield "two openings overlap."
    if pupil.cell_pitch_m is not None and not 15 < pupil.diameter_m / pupil.cell_pitch_m < 40:
        yield "cell_pitch_m should be near a 25th of the diameter."


def _of_a_binary(mode: Instrument) -> Iterator[str]:
    truth = Companion(2.5 * mode.resolution_mas, 70, 20)
    side = int(np.clip(32 * mode.resolution_mas / min(mode.detector.pixel_mas), 64, 140))
    made = simulate(mode, Scene(photons=1e8, companions=(truth,), roll_deg=25, shape=(side, side)))
    try:
        pair = made.target.exposure(), made.calibrators[0].exposure()
        product = analyse(*pair, Settings(null_draws=1000, max_window=9))
    except KernelPhaseError as error:
        yield f"a simulated binary cannot be analysed: {error}"
        return
    yield from (
        w["message"]
        for w in product["warnings"]
        if w["code"] == "plugin-failed" and "noise term" in w["message"]
    )
    found = product["detection"]["best_fit"]
    misses = [found[name] / value - 1 for name, value in vars(truth).items()]
    if not product["detection"]["detected"] or np.abs(misses).max() > 0.15:
        yield f"a simulated binary, {truth}, was not recovered."
