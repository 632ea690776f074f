"""Options that several subcommands share."""

import argparse
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from kernel_stage.base import Settings
from kernel_stage.instruments import Instrument, find_instrument


def flags(name: str) -> list[str]:
    """Both spellings: --false-alarm, and --false_alarm as `strun` has it."""
    return list(dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]))


def add_mode(parser: argparse.ArgumentParser) -> None:
    """--instrument, --filter, --pupil, --detector and --plugin."""
    group = parser.add_argument_group("mode (see `kernel-stage plugins`)")
    group.add_argument("--instrument", required=True, help="such as NIRISS")
    group.add_argument("--filter", help="such as F480M")
    group.add_argument("--pupil", help="such as NRM; by default the usual one")
    group.add_argument("--detector", help="such as NRCBLONG; by default the first")
    group.add_argument("--plugin", help="the plugin to prefer where two claim a mode")


def chosen_mode(arguments: argparse.Namespace) -> Instrument:
    """The mode that those options name."""
    return find_instrument(
        arguments.instrument,
        arguments.filter,
        pupil=arguments.pupil,
        detector=arguments.detector,
        plugin=arguments.plugin,
    )


def add_settings(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """An option for each of the Step's science parameters, but those named."""
    group = parser.add_argument_group("parameters of the step")
    for spec in fields(Settings):
        if spec.name in without:
            continue
        kind = spec.metadata["kind"]
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if kind != "boolean":
            how = {
                "type": {"float": float, "integer": int}.get(kind, str),
                "metavar": "VALUE",
            }
        about = spec.metadata["about"] + ("" if spec.default is None else f" [{spec.default}]")
        group.add_argument(*flags(spec.name), dest=spec.name, help=about, **how)


def chosen_settings(arguments: argparse.Namespace) -> Settings:
    """The settings that those options give."""
    given = {spec.name: getattr(arguments, spec.name, None) for spec in fields(Settings)}
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return Settings(**chosen)
