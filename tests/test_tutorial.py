"""The tutorial's cells run in order, and find the companion that they simulate."""

import json
import re

import matplotlib

from tests.support import ROOT, assert_recovered


def test_tutorial(tmp_path):
    matplotlib.use("agg")
    cells, names = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text())["cells"], {}
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            assert not cell["outputs"]
            exec(source, names)
        else:
            assert all((ROOT / "docs" / to).exists() for to in re.findall(r"\]\((.+?)\)", source))
    (found,) = names["product"].companions
    assert_recovered(found, names["truth"])
    assert (tmp_path / names["folder"] / "figure.pdf").read_bytes().startswith(b"%PDF")
