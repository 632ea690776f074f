"""The search, repeated without whatever is not the target's; and the paper's beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import Array, Notice, Settings
from kernel_stage.detection import (
    FLUX,
    Detection,
    Source,
    detect,
    offsets_of,
    sightings,
    without_calibrators_companions,
)
from kernel_stage.extraction import Stamp
from kernel_stage.noise import (
    ALL,
    KERNEL_PHASES,
    MOST_LATENT,
    Dataset,
    Measurement,
    latent_offsets_px,
    unlifted_share,
    with_latents,
)

_MATTERS = 0.05  # of the variance of a companion's flux, anywhere in the search
_SAME_PLACE = 0.6  # lambda/D


@dataclass(frozen=True, eq=False)
class Examination:
    """The search that gives the verdict, and that of the kernel phases, which may be the same."""

    datasets: list[Dataset]
    found: Detection
    papers: Detection
    notices: tuple[Notice, ...]


def examine(datasets: list[Dataset], settings: Settings) -> Examination:
    """Search calibrated datasets."""
    found, datasets, notices = verdict(datasets, settings)
    papers = found
    if found.settings.observables == ALL:
        variances = [comparison.variances for comparison in found.accepted.problem.comparisons]
        most = max(len(found.companions), 1)
        beside = replace(settings, observables=KERNEL_PHASES, max_companions=most)
        papers = detect(datasets, beside, variances)
    return Examination(datasets, found, papers, tuple(notices))


def verdict(
    datasets: list[Dataset], settings: Settings
) -> tuple[Detection, list[Dataset], list[Notice]]:
    """The search that counts, the datasets as it used them, and why either changed."""
    notices = []
    if not all(d.mode.setup.instrument.stability.steady_amplitudes for d in datasets):
        settings = replace(settings, observables=KERNEL_PHASES)
    if settings.observables == ALL and (terms := _kernel_only_terms(datasets)):
        settings = replace(settings, observables=KERNEL_PHASES)
        message = (
            f"The noise term {terms[0]} says nothing of amplitudes, so only kernel phases were "
            "tested, and these miss close equal pairs. Build its factor with `Observation.respond`."
        )
        notices.append(Notice("kernel-phases-only", message))
    found = detect(datasets, settings)
    if mended := without_calibrators_companions(found, datasets):
        datasets, found = mended, detect(mended, settings)
    stamps = [
        member.stamp for d in datasets for member in (*d.science.members, *d.calibration.members)
    ]
    if latents := list(_latents(found, stamps)):
        datasets = with_latents(datasets, stamps)
        found, notices = detect(datasets, settings), notices + latents
    return found, datasets, notices


def _kernel_only_terms(datasets: list[Dataset]) -> list[str]:
    """Plugins' terms that matter, and that could not protect a verdict on all observables."""
    return [term for d in datasets for term, share in unlifted_share(d).items() if share > _MATTERS]


def _latents(found: Detection, stamps: list[Stamp]) -> Iterator[Notice]:
    """For each source that lies where a star just was, and that no other exposure vouches for."""
    members = [m for c in found.accepted.problem.comparisons for m in c.dataset.science.members]
    for index in found.companions:
        source = found.accepted.sources[index]
        earlier = {m: other for m in members if (other := _lit_by(m, source, stamps))}
        if earlier and not any(
            s.is_seen for s in sightings(found, index) if s.member not in earlier
        ):
            (member, other), named = next(iter(earlier.items())), Source.of(source)
            yield member.stamp.exposure.notice(
                "possible-persistence",
                f"the source at {named.separation_mas:.0f} mas, {named.position_angle_deg:.0f} deg "
                f"and contrast {named.contrasts[0]:.0f} lies where the star of "
                f"{other.exposure.name} just was. It is kept from the verdict, and the limits "
                "leave out such places.",
            )


def _lit_by(member: Measurement, source: Array, stamps: list[Stamp]) -> Stamp | None:
    stamp = member.stamp
    for other, offset_px in latent_offsets_px(stamp, stamps):
        gap_mas = np.hypot(*stamp.geometry.pixel_to_sky_mas @ offset_px - offsets_of(source))
        most = MOST_LATENT * max(other.fit.flux / stamp.fit.flux, 1)
        if (
            gap_mas < _SAME_PLACE * stamp.exposure.instrument.resolution_mas
            and source[FLUX:].max() < most
        ):
            return other
    return None
