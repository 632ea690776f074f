"""Gives our KPFITS of a shared scene to fouriever and xara: `python -m tests.peers.kpfits PYTHON`.

PYTHON is an interpreter that has the packages of tests/benchmarks/peers-requirements.txt.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from kernel_stage import analyse
from kernel_stage.io import write_kpfits
from tests.support import assert_recovered, scene

PEERS = """
import json, numpy as np, xara
from fouriever import uvfit

opened = xara.KPO("scene.fits", input_format="KPFITS")
# Its optimiser hardly leaves a grid point, so the grid must be finer than the tolerance.
fit = uvfit.data(idir="./", fitsfiles=["scene.fits"]).chi2map(
    model="bin", cov=True, sep_range=(180.0, 285.0), step_size=15.0, smear=None
)
flux, east, north = (float(np.ravel(value)[0]) for value in fit["p"])
found = {
    "separation_mas": float(np.hypot(east, north)),
    "position_angle_deg": float(np.degrees(np.arctan2(east, north)) % 360),
    "contrast": 1 / flux,
}
json.dump({"fouriever": found, "xara": list(opened.KPDT[0].shape)}, open("result.json", "w"))
"""


def main(python):
    target, calibrator, (truth,) = scene("niriss_roll_b")
    product = analyse(target, calibrator)
    with tempfile.TemporaryDirectory() as folder:
        write_kpfits(product, Path(folder) / "scene.fits")
        quiet = {"stdout": subprocess.DEVNULL, "env": os.environ | {"MPLBACKEND": "agg"}}
        subprocess.run([Path(python).absolute(), "-c", PEERS], cwd=folder, check=True, **quiet)
        result = json.loads((Path(folder) / "result.json").read_text())
    print(f"Position angle of +y: {product.datasets[0].y_position_angle_deg:.1f} deg")
    for name, found in (
        ("truth", truth),
        ("ours", product.companions[0]),
        ("fouriever", result["fouriever"]),
    ):
        print(name.ljust(10), *(f"{key} {found[key]:.1f}" for key in truth))
    print("xara read kernel phases of shape", result["xara"])
    assert_recovered(result["fouriever"], truth)
    assert result["xara"] == [1, len(product.datasets[0].kernel)]


if __name__ == "__main__":
    main(*sys.argv[1:])
