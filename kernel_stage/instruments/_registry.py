"""Finding plugins, and asking them so that a broken one stops no other."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import pluggy

from kernel_stage.base import KernelPhaseError, version
from kernel_stage.instruments import _hooks
from kernel_stage.instruments._description import Instrument
from kernel_stage.instruments._exposure import Exposure
from kernel_stage.instruments._noise_terms import NoiseTerm

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(eq=False)
class Registry:
    """The plugins in use, their versions, and why any other could not be used."""

    manager: pluggy.PluginManager = field(default_factory=lambda: _new_manager())
    versions: dict[str, str] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, load: Callable[[], object], version: str = "unknown") -> None:
        """Register the plugin that `load` returns, or record why that failed."""
        try:
            plugin = load()
            trial = _new_manager()  # a misspelt hook must not stay half registered
            trial.register(plugin, name)
            trial.check_pending()
            self.manager.register(plugin, name)
        except (Exception, SystemExit) as error:
            self._fail(name, error)
        else:
            self.versions[name] = version
            self.__dict__.pop("modes", None)

    @cached_property
    def modes(self) -> dict[str, list[Instrument]]:
        """Each plugin's modes."""
        return self._ask("kernel_stage_modes", lambda modes: [_typed(m, Instrument) for m in modes])

    def identify(
        self, header: Mapping[str, Any], prefer: str | None
    ) -> tuple[str, Instrument] | None:
        """The plugin and mode of a file with this header."""
        claims = self._ask("kernel_stage_identify", lambda m: _typed(m, Instrument), header=header)
        with_hook = {h.plugin_name for h in self.manager.hook.kernel_stage_identify.get_hookimpls()}
        for name, modes in self.modes.items():
            if name not in with_hook and (mode := match_header(modes, header)):
                claims[name] = mode
        return self.settle(claims, prefer)

    def read(self, path: Path, prefer: str | None) -> tuple[str, Exposure] | None:
        """The plugin that reads this file itself, and what it read."""
        return self.settle(self._read_by_each(path), prefer)

    def claims(self, path: Path) -> bool:
        """Whether any plugin's reader takes this file, or refuses it as one of its own."""
        try:
            return bool(self._read_by_each(path))
        except KernelPhaseError:
            return True

    def noise_terms(self) -> dict[str, NoiseTerm]:
        """The plugins' terms, named plugin:term."""
        offers = self._ask("kernel_stage_noise_terms", dict)
        return {f"{p}:{name}": term for p, terms in offers.items() for name, term in terms.items()}

    def settle(self, claims: dict[str, T], prefer: str | None) -> tuple[str, T] | None:
        """The one claim, or the preferred plugin's."""
        if prefer is not None and prefer not in self.versions:
            why = self.failures.get(prefer, f"those in use are {', '.join(self.versions)}")
            raise KernelPhaseError(f"plugin={prefer!r} is not available: {why}.")
        if prefer in claims:
            return prefer, claims[prefer]
        if len(claims) > 1:
            raise KernelPhaseError(
                f"the plugins {' and '.join(sorted(claims))} claim the same mode. "
                "Choose one with --plugin=NAME."
            )
        return next(iter(claims.items()), None)

    def _read_by_each(self, path: Path) -> dict[str, Exposure]:
        return self._ask("kernel_stage_read", lambda read: _typed(read, Exposure), path=path)

    def _ask(self, hook: str, check: Callable[[Any], T], **arguments: Any) -> dict[str, T]:
        answers = {}
        for impl in getattr(self.manager.hook, hook).get_hookimpls():
            try:
                answer = impl.function(*(arguments[name] for name in impl.argnames))
                if answer is not None:
                    answers[impl.plugin_name] = check(answer)
            except KernelPhaseError:
                raise  # a deliberate refusal
            except Exception as error:
                self._fail(impl.plugin_name, error)
        return answers

    def _fail(self, name: str, error: BaseException) -> None:
        self.failures[name] = f"{type(error).__name__}: {error}"
        log.warning("The plugin %s is broken and was passed over (%s)", name, self.failures[name])


def _new_manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager(_hooks.PROJECT)
    manager.add_hookspecs(_hooks)
    return manager


def _typed(value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"returned a {type(value).__name__}, not an {kind.__name__}")
    return value


def match_header(modes: list[Instrument], header: Mapping[str, Any]) -> Instrument | None:
    """The first mode all of whose keywords the header has, in any letter case."""
    for mode in modes:
        if all(
            str(header.get(key, "")).strip().upper() == value.upper()
            for key, value in mode.keywords.items()
        ):
            return mode
    return None


@cache
def registry() -> Registry:
    """The installed plugins."""
    found = Registry()
    for entry in sorted(
        metadata.entry_points(group=_hooks.ENTRY_POINT_GROUP), key=lambda e: e.name
    ):
        name = entry.name
        if entry.dist and name in found.versions:  # two distributions chose one name
            name = f"{entry.dist.name}.{name}"
        found.add(name, entry.load, _version_of(entry.dist))
    return found


def _version_of(distribution: metadata.Distribution | None) -> str:
    if distribution is None:
        return "unknown"
    return version() if distribution.name == "kernel-stage" else distribution.version


def find_instrument(
    name: str,
    filter: str | None = None,
    *,
    pupil: str | None = None,
    detector: str | None = None,
    plugin: str | None = None,
) -> Instrument:
    """The installed mode with these names, in any letter case.

    What is left out is the plugin's first choice, such as CLEARP for NIRISS F480M.

    Parameters
    ----------
    name : str
        The instrument, such as NIRISS.
    filter, pupil, detector : str, optional
        As `kernel-stage plugins` lists them.
    plugin : str, optional
        The plugin to prefer where two claim the mode.

    Returns
    -------
    Instrument
        The first mode that matches.

    Raises
    ------
    KernelPhaseError
        If no plugin offers it, or two do and neither is preferred.

    Examples
    --------
    >>> from kernel_stage.instruments import find_instrument
    >>> mode = find_instrument("niriss", "f480m")
    >>> mode.mode, round(mode.resolution_mas)
    ('NIRISS F480M CLEARP', 150)
    """
    wanted = [part and part.upper() for part in (name, filter, pupil, detector)]
    claims: dict[str, Instrument] = {}
    for owner, modes in registry().modes.items():
        for mode in modes:
            names = (mode.name, mode.band.name, mode.pupil_name, mode.detector.name)
            if all(want in (None, have.upper()) for want, have in zip(wanted, names, strict=True)):
                claims.setdefault(owner, mode)
    claim = registry().settle(claims, plugin)
    if claim is None:
        raise KernelPhaseError(
            f"No plugin offers {' '.join(part for part in wanted if part)}. "
            "`kernel-stage plugins` lists the modes."
        )
    return claim[1]
