"""Everything that a user's script can lean on, as lines of text.

Each `tests/fixtures/*_interface.txt` is what this printed for one release. It uses public names
only, so that it runs on the latest release too: `python tests/interface.py`, in an empty folder.
"""

import contextlib
import inspect
import io
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module, metadata
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

import kernel_stage
from kernel_stage import instruments, simulation
from kernel_stage.io import write_ecsv, write_kpfits

PACKAGES = ["", ".instruments", ".noise", ".detection", ".io", ".simulation", ".report"]
STEPS = ["KernelPhaseStep", "KernelPhaseHook", "KernelPhasePipeline"]


def names():
    """Public names, their members, and the arguments of each with their positions."""
    for package in PACKAGES:
        module = import_module(f"kernel_stage{package}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"name {path}"
            if name not in STEPS and getattr(thing, "__module__", "").startswith("kernel_stage"):
                yield from _arguments(path, thing)
                yield from _members(path, thing) if inspect.isclass(thing) else ()


def _members(path, kind):
    for spec in fields(kind) if is_dataclass(kind) else ():
        yield f"name {path}.{spec.name}"
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if not name.startswith("_") and owner.__module__.startswith("kernel_stage"):
            yield f"name {path}.{name}"
            if inspect.isroutine(member := getattr(kind, name)):
                yield from _arguments(f"{path}.{name}", member)


def _arguments(path, function):
    """A line for each way in which an argument can be given, and for leaving it out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # an alias of a type, or an exception
        return
    for index, one in enumerate(parameters):
        ways = [f"at {index}"] if one.kind <= one.POSITIONAL_OR_KEYWORD else []
        ways += ["by name"] if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) else []
        ways += ["optional"] if one.default is not one.empty else []
        yield from (f"argument {path}({one.name}) {way}" for way in ways)


def steps():
    """The class that a saved parameter file names, the alias and our own parameters."""
    from jwst.stpipe import Step

    for name in STEPS:
        kind = getattr(kernel_stage, name)
        kind().export_config(f"{name}.asdf")
        saved = re.search(rb"^class: (\S+)", Path(f"{name}.asdf").read_bytes(), re.MULTILINE)
        yield f"class {saved[1].decode()}"
        yield f"alias {name} {kind.class_alias}"
        for parameter in set(kind.load_spec_file()) - set(Step.load_spec_file()):
            yield f"parameter {name}.{parameter}"


def hooks():
    """Plugins' hooks with their arguments, and the built-in modes."""
    registry = import_module("kernel_stage.instruments._registry").registry()
    for name, hook in vars(registry.manager.hook).items():
        yield f"hook {name}"
        yield from (f"hook {name}({argument})" for argument in hook.spec.argnames)
    for plugin in ("miri", "nircam", "niriss"):
        yield from (f"mode {mode.mode}" for mode in registry.modes[plugin])


def flags():
    """Each subcommand and its options."""
    for command in re.search(r"choose from (.*)\)", command_line("?"))[1].split(", "):
        command = command.strip("'")
        yield f"command {command}"
        for options in re.findall(r"^  (-.*?)(?:  |$)", command_line(command, "-h"), re.MULTILINE):
            yield from (f"flag {command} {f}" for f in re.findall(r"(?<!\S)-[\w-]+", options))


def command_line(*arguments):
    (script,) = metadata.entry_points(group="console_scripts", name="kernel-stage")
    text = io.StringIO()
    with (
        contextlib.redirect_stdout(text),
        contextlib.redirect_stderr(text),
        contextlib.suppress(SystemExit),
    ):
        script.load()(arguments)
    return text.getvalue()


def outputs():
    """The keys and columns of all that is written for a binary."""
    mode = instruments.find_instrument("NIRISS", "F480M")
    scene = simulation.Scene(
        shape=(36, 36), cube=True, integrations=3, companions=(simulation.Companion(260, 70, 60),)
    )
    files = [str(path) for path in simulation.simulate(mode, scene).write("data")]
    known = ["--known-separation=260", "--known-position-angle=70", "--known-contrast=60"]
    options = ["-j1", "--null-draws=1000", "--injections=3", *known]
    command_line("survey", *files, "absent_cal.fits", *options)
    product = kernel_stage.open_product("survey/target_kerphase.asdf")
    yield from _keys("product", product)
    yield from _keys("plan", simulation.plan(mode, scene, kernel_stage.Settings(null_draws=1000)))
    for path in [Path("survey/catalogue.ecsv"), *write_ecsv(product, "export")]:
        table = Table.read(path)
        yield from (f"column {path.stem}.{c.name} [{c.unit or ''}]" for c in table.itercols())
        yield from _keys(f"{path.stem}.meta", table.meta)
    with fits.open(write_kpfits(product, "kp.fits")[0]) as hdus:
        yield from (f"kpfits {name}" for name in [*(hdu.name for hdu in hdus), *hdus[0].header])


def _keys(path, node):
    if isinstance(node, Mapping):
        for key, value in node.items():
            yield f"key {path}.{key}"
            # Which plugins are installed is the user's affair.
            yield from () if key in ("software", "plugins") else _keys(f"{path}.{key}", value)
    elif isinstance(node, list):
        for item in node:
            yield from _keys(f"{path}[]", item)


def interface():
    return {line for part in (names, steps, hooks, flags, outputs) for line in part()}


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
