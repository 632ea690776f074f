"""Keeping stpipe away from CRDS, and forgiving about parameters' letter case."""

import logging
from pathlib import Path
from typing import Any

from jwst.stpipe import Step

LOGGERS = (*Step.get_stpipe_loggers(), "kernel_stage")


def lower_case_keys(config: Any) -> Any:
    """The parameters in lower case. One that already is wins, since command-line options are."""
    for key in [key for key in config if key != key.lower()]:
        config.setdefault(key.lower(), config.pop(key))
    for key in config.sections:
        lower_case_keys(config[key])
    return config


class OfflineStep(Step):
    """A Step that takes no reference file, and so has no need of CRDS."""

    @classmethod
    def get_config_from_reference(cls, dataset: Any, disable: Any = None, **options: Any) -> Any:
        """No parameters come from CRDS."""
        return super().get_config_from_reference(dataset, disable=True, **options)

    @classmethod
    def _get_config_from_parameters(cls, *_dataset: Any) -> Any:
        """Nor as a member of a pipeline. stpipe has no public way in; a test guards this one."""
        return cls.get_config_from_reference(None)

    @classmethod
    def build_config(cls, input: Any, **options: Any) -> Any:
        """Without opening the input, so that a bad one gets our error."""
        options = {k: str(v) if isinstance(v, Path) else v for k, v in options.items()}
        quiet = logging.getLogger(cls.__name__)  # it would say that no file was given
        was_disabled, quiet.disabled = quiet.disabled, True
        try:
            config, config_file = super().build_config(None, **options)
        finally:
            quiet.disabled = was_disabled
        return lower_case_keys(config), config_file

    @classmethod
    def merge_config(cls, config: Any, config_file: Any) -> Any:
        """Parameter names may be in any letter case."""
        return super().merge_config(lower_case_keys(config), config_file)

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """The pipeline's loggers and ours."""
        return LOGGERS

    def get_pars(self, full_spec: bool = True) -> dict[str, Any]:
        """The parameters, with calibrators as names: stpipe logs and stores them as YAML."""
        return with_named_calibrators(super().get_pars(full_spec))


def with_named_calibrators(parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters with any models among the calibrators replaced by their names."""
    given = parameters.get("calibrators")
    if given is None:
        return parameters
    many = hasattr(given, "__iter__") and not (isinstance(given, str) or hasattr(given, "instance"))
    return parameters | {"calibrators": [_name(s) for s in given] if many else _name(given)}


def _name(source: Any) -> str:
    if isinstance(source, str | Path):
        return str(source)
    return str(source.meta.filename if hasattr(source, "meta") else getattr(source, "name", source))
