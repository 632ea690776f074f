"""What the first release offered is still there. Its fixtures are never made again."""

from importlib import import_module

import pytest
from astropy.table import Table
from jwst.stpipe import Step

import kernel_stage
from tests.interface import interface
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = (FIXTURES / "format1_interface.txt").read_text().splitlines()


def test_nothing_released_is_gone():
    assert sorted(set(RELEASED) - interface()) == []
    old, new = (
        Table.read(p) for p in (FIXTURES / "format1_catalogue.ecsv", "survey/catalogue.ecsv")
    )
    assert [(c.name, new[c.name].dtype.kind) for c in old.itercols()] == [
        (c.name, c.dtype.kind) for c in old.itercols()
    ]
    assert list(new["status"]) == list(old["status"])


@pytest.mark.parametrize("path", [line[6:] for line in RELEASED if line.startswith("class ")])
def test_the_class_in_a_saved_parameter_file_resolves(path, tmp_path):
    module, name = path.rsplit(".", 1)
    assert getattr(import_module(module), name) is getattr(kernel_stage, name)
    (tmp_path / "saved.cfg").write_text(f'class = "{path}"\n')
    assert type(Step.from_config_file("saved.cfg")) is getattr(kernel_stage, name)
