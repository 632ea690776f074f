"""The search, repeated without whatever a rival explains clearly better than a companion does."""

from dataclasses import dataclass, field, replace

import numpy as np

from kernel_stage.base import Array, Notice, Settings
from kernel_stage.detection._block import FLUX, offsets_of
from kernel_stage.detection._calibrators import without_calibrators_companions
from kernel_stage.detection._detect import Detection, detect
from kernel_stage.detection._result import Judgement, RivalFit, Source
from kernel_stage.detection._sources import worth_fitting
from kernel_stage.detection.rivals._case import ARTEFACT, Case, Explanation
from kernel_stage.detection.rivals._judge import NEGATIVE, Hearing, hear
from kernel_stage.detection.rivals._passing import sightings
from kernel_stage.extraction import Stamp
from kernel_stage.noise import MOST_LATENT, Dataset, Measurement, latent_offsets_px, with_latents

_MOST_FAULTS = 4
_SAME_PLACE = 0.6  # lambda/D


@dataclass(frozen=True, eq=False)
class Verdict:
    """The last search, its sources' hearings, and what was taken out before it."""

    found: Detection
    hearings: dict[int | None, Hearing] = field(default_factory=dict)
    rejected: tuple[Judgement, ...] = ()
    notices: tuple[Notice, ...] = ()

    @property
    def datasets(self) -> list[Dataset]:
        """As the last search used them."""
        return [comparison.dataset for comparison in self.found.best.problem.comparisons]

    def judgement(self, index: int) -> Judgement | None:
        """Of an accepted source. One that a rival beat, but that could not be taken out, stays
        in doubt."""
        hearing = self.hearing(index)
        if hearing is None:
            return None
        return (
            replace(hearing.judgement, classification="uncertain")
            if hearing.is_lost
            else hearing.judgement
        )

    def hearing(self, index: int) -> Hearing | None:
        """Of an accepted source."""
        return self.hearings.get(self.found.best.origins.index(self.found.accepted.origins[index]))


@dataclass(frozen=True, eq=False)
class _Fault:
    datasets: list[Dataset]  # without it
    judgement: Judgement
    notices: tuple[Notice, ...] = ()


def decide(datasets: list[Dataset], settings: Settings) -> Verdict:
    """Faults are taken out one at a time, the clearest first. No step looks at the threshold."""
    faults: list[_Fault] = []
    while True:
        found = detect(faults[-1].datasets if faults else datasets, settings)
        hearings = hear(found)
        fault = _fault(found, hearings, faults) if len(faults) < _MOST_FAULTS else None
        if fault is None:
            break
        faults.append(fault)
    verdict = Verdict(found, hearings, (*_hollow(datasets), *(f.judgement for f in faults)))
    notices = [notice for fault in faults for notice in fault.notices]
    for hearing in filter(None, map(verdict.hearing, found.companions)):
        doubts = [fit for fit in hearing.fits if fit.delta_chi2 < fit.kind.doubt_below]
        notices += [_doubt(hearing, fit) for fit in sorted(doubts, key=lambda f: f.delta_chi2)[:1]]
    return replace(verdict, notices=tuple(notices))


def _hollow(datasets: list[Dataset]) -> list[Judgement]:
    """The strongest negative star that the cleaning took from within the target's window."""
    found = [
        (contrast, separation_mas, member.stamp)
        for dataset in datasets
        for member in dataset.science.members
        for separation_mas, contrast in member.stamp.neighbours
        if contrast < 0 and separation_mas < dataset.mode.setup.window.radius_mas
    ]
    if not found:
        return []
    (contrast, separation_mas, stamp), kind = max(found, key=lambda f: f[0]), NEGATIVE[0].kind
    variance = np.median((stamp.noise.photon + stamp.noise.read)[~stamp.bad])
    chi2 = float(np.sum((stamp.fit.star / contrast) ** 2) / variance)
    fits = (RivalFit(kind.name, ARTEFACT, -chi2),)
    place: dict[str, float | str] = {"offset_mas": separation_mas, "contrast": -contrast}
    return [Judgement(ARTEFACT, None, chi2, fits, kind.name, place)]


def _fault(
    found: Detection, hearings: dict[int | None, Hearing], earlier: list[_Fault]
) -> _Fault | None:
    fits = [(hearing.best, hearing) for hearing in hearings.values() if hearing.best]
    best, hearing = min(fits, key=lambda pair: pair[0].delta_chi2, default=(None, None))
    models = {fault.judgement.model for fault in earlier}
    if _LATENT not in models and (latent := _latent(found, hearings)):
        return latent
    # Only a calibrator's own image can tell its companion from a negative source beside the target.
    kinds = [rival.kind for rival in NEGATIVE]
    strong = 2 * worth_fitting(found.best.problem.bands)  # anything fits a weaker source
    is_blamed = any(
        fit.kind in kinds
        and fit.delta_chi2 < fit.kind.doubt_below * bool(own.source and own.statistic > strong)
        for own in hearings.values()
        for fit in own.fits
    )
    if _CALIBRATORS not in models and (mended := without_calibrators_companions(found, is_blamed)):
        point = Source.of(found.best.sources[found.best_index])
        own = hearing.judgement if hearing else Judgement(ARTEFACT, point, found.statistic)
        return _Fault(mended, replace(own, classification=ARTEFACT, model=_CALIBRATORS, details={}))
    if best and hearing and hearing.is_lost:
        return _Fault(best.mend(), hearing.judgement, (_removal(hearing, best),))
    return None


_CALIBRATORS, _LATENT = NEGATIVE[1].kind.name, "latent image"


def _removal(hearing: Hearing, fit: Explanation) -> Notice:
    details, source = fit.details, hearing.source
    subject = f"The source at {source.place}" if source else "What the star differs by"
    then = "It was fitted and removed."
    if "integration" in details:
        then = f"Integration {details['integration']} of {details['filename']} was left out."
    elif "filename" in details:
        then = f"{details['filename']} was left out."
    elif "contrast" in details:
        then = (
            f"It lies at {details['offset_mas']:.0f} mas, {details['offset_angle_deg']:.0f} deg, "
            "and was fitted and removed. A star in a subtracted background looks like one beside "
            "a calibrator."
        )
    return Notice(
        fit.kind.code,
        f"{subject} is no companion: {fit.kind.words} fits better, by a chi-square of "
        f"{-fit.delta_chi2:.0f}. {then}",
    )


def _doubt(hearing: Hearing, fit: Explanation) -> Notice:
    assert hearing.source
    return Notice(
        "uncertain-nature",
        f"The source at {hearing.source.place} may be {fit.kind.words}, which fits about as well "
        f"(delta chi-square {fit.delta_chi2:+.1f}).",
    )


def _latent(found: Detection, hearings: dict[int | None, Hearing]) -> _Fault | None:
    """A source that lies where a star just was, and that no other exposure vouches for. It has the
    star's own shape, so no fit can tell."""
    problem, sources = found.best.problem, found.best.sources
    datasets = [comparison.dataset for comparison in problem.comparisons]
    members = [member for dataset in datasets for member in dataset.science.members]
    stamps = [m.stamp for d in datasets for m in (*d.science.members, *d.calibration.members)]
    for index, hearing in hearings.items():
        if index is None or hearing.source is None:
            continue
        earlier = {m: other for m in members if (other := _lit_by(m, sources[index], stamps))}
        bands = sightings(Case(problem, sources, (index,), hearing.statistic)) if earlier else []
        if earlier and not any(b.shows(m) for b in bands for m in b.members if m not in earlier):
            member, other = next(iter(earlier.items()))
            notice = member.stamp.exposure.notice(
                "possible-persistence",
                f"the source at {hearing.source.place} and contrast "
                f"{hearing.source.contrasts[0]:.0f} lies where the star of {other.exposure.name} "
                "just was. It is kept from the verdict, and the limits leave out such places.",
            )
            judgement = replace(
                hearing.judgement, classification=ARTEFACT, model=_LATENT, details={}
            )
            return _Fault(with_latents(datasets, stamps), judgement, (notice,))
    return None


def _lit_by(member: Measurement, source: Array, stamps: list[Stamp]) -> Stamp | None:
    stamp = member.stamp
    for other, offset_px in latent_offsets_px(stamp, stamps):
        gap_mas = np.hypot(*stamp.geometry.pixel_to_sky_mas @ offset_px - offsets_of(source))
        most = MOST_LATENT * max(other.fit.flux / stamp.fit.flux, 1)
        is_there = gap_mas < _SAME_PLACE * stamp.exposure.instrument.resolution_mas
        if is_there and source[FLUX:].max() < most:
            return other
    return None
