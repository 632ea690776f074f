"""The reference job done by xara, fouriever and virgil. `peers.py` runs it in their environment.

Only their own calls are timed. Reading the files, and the covariance and calibration that join one
tool to the next, are left out of their times, and so is the drawing that fouriever always does.
"""

import json
import sys
import time
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

import numpy as np
from astropy.io import fits

RAD_PER_MAS = np.pi / 180 / 3.6e6
seconds, found = {}, {}


@contextmanager
def clock(name):
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - start


def note(name, east_mas, north_mas, flux):
    found[name] = {
        "separation_mas": float(np.hypot(east_mas, north_mas)),
        "position_angle_deg": float(np.degrees(np.arctan2(east_mas, north_mas)) % 360),
        "contrast": 1 / max(float(flux), 1e-12),
    }


def with_xara(job):
    """Its model of our own cells, the calibrated kernel phases, and their full covariance."""
    import xara

    with clock("model"):
        kpo = xara.KPO(array=np.array(job["cells"]), bmax=job["longest_baseline_m"])
    # Turned only now, because xara is several times slower to build a model on a turned grid.
    kpo.kpi.UVC = kpo.kpi.UVC @ np.array(job["to_detector"])
    for path in job["files"]:
        cube = fits.getdata(path, "SCI").astype(float)
        with clock("extraction"):
            kpo.extract_KPD_single_cube(
                cube, job["pixel_mas"], job["wavelength_m"], recenter=True, wrad=job["window_px"]
            )
    kernel, baselines_m = kpo.kpi.KPM, kpo.kpi.UVC
    covariance = sum(pixel_covariance(p, kernel, baselines_m, kpo.wmask, job) for p in job["files"])
    target, calibrator = (np.mean(phases, axis=0) for phases in kpo.KPDT)
    return kpo.kpi, target - calibrator, covariance


def pixel_covariance(path, kernel, baselines_m, window, job):
    """Of the mean's kernel phases. There are too few integrations to estimate it from them."""
    frames, errors = (fits.getdata(path, name).astype(float) for name in ("SCI", "ERR"))
    frequencies = baselines_m * job["pixel_mas"] * RAD_PER_MAS / job["wavelength_m"]
    pixels = np.indices(window.shape)[::-1].reshape(2, -1)
    transform = np.exp(-2j * np.pi * frequencies @ pixels) * window.ravel()
    jacobian = kernel @ (transform / (transform @ frames.mean(axis=0).ravel())[:, None]).imag
    return (jacobian * np.mean(errors**2, axis=0).ravel() / len(frames)) @ jacobian.T


def write_kpfits(path, model, phases, covariance, job):
    def table(name, **columns):
        made = [fits.Column(key, "D", array=value) for key, value in columns.items()]
        return fits.BinTableHDU.from_columns(made, name=name)

    images = {
        "KER-MAT": model.KPM,
        "KP-DATA": phases[None, None],
        "KP-SIGM": np.sqrt(np.diag(covariance))[None, None],
        "KP-COV": covariance[None, None],
        "DETPA": np.array([job["y_angle_deg"]]),
    }
    header = fits.Header({"INSTRUME": "NIRISS", "PROCSOFT": "xara", "DIAM": job["diameter_m"]})
    hdus = [fits.PrimaryHDU(header=header), *(fits.ImageHDU(v, name=k) for k, v in images.items())]
    hdus.append(table("UV-PLANE", UUC=model.UVC[:, 0], VVC=model.UVC[:, 1], RED=model.RED))
    hdus.append(table("CWAVEL", CWAVEL=[job["wavelength_m"]], BWIDTH=[job["bandwidth_m"]]))
    fits.HDUList(hdus).writeto(path)


def with_fouriever(path, job):
    from fouriever import plot, uvfit

    for name in ("kp_bin", "chi2map", "detlim"):
        setattr(plot, name, clock("drawing")(getattr(plot, name)))
    data = uvfit.data(str(path.parent), [path.name])
    grid = {"cov": True, "sep_range": tuple(job["range_mas"]), "step_size": job["search_step_mas"]}
    with clock("search"):
        fit = data.chi2map(model="bin", **grid)
    seconds["search"] -= seconds.pop("drawing")
    note("fouriever", fit["p"][1], fit["p"][2], fit["p"][0])
    if not job["quick"]:
        with clock("limits"):
            data.detlim(sigma=3.0, fit_sub=fit, ofile=str(path.with_name("limits")), **grid)
        seconds["limits"] -= seconds.pop("drawing")


def with_virgil(model, phases, covariance, job):
    """It takes independent errors, so it is given whitened kernel phases, and no amplitudes."""
    import jax
    from virgil.detection import detection_statistics
    from virgil.grid_fit import linear_flux_grid
    from virgil.models import BinaryModelCartesian
    from virgil.oidata import OIData

    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-8 * values.max()
    whiten = (vectors[:, keep] / np.sqrt(values[keep])).T
    east_m, north_m = np.array(job["baseline_to_sky"]) @ model.UVC.T
    ones = np.ones(len(east_m))
    data = OIData(
        {
            "u": east_m,
            "v": north_m,
            "wavel": job["wavelength_m"],
            "vis": ones,
            "d_vis": ones,
            "vis_flag": ones > 0,
            "phi": whiten @ phases,
            "d_phi": np.ones(len(whiten)),
            "phi_mat": whiten @ model.KPM,
            "cp_flag": False,
        }
    )
    step_mas, (inner_mas, outer_mas) = job["map_step_mas"], job["range_mas"]
    axis = np.arange(-outer_mas, outer_mas + 1, step_mas, dtype=float)
    grid = {"dra": axis, "ddec": axis, "flux": np.array([1e-3])}
    times = []
    for _ in range(4):  # the first call compiles
        start = time.perf_counter()
        result = jax.block_until_ready(linear_flux_grid(BinaryModelCartesian, data, grid))
        times.append(time.perf_counter() - start)
    seconds["linear map"] = float(np.median(times[1:]))
    searched = np.hypot(*np.meshgrid(axis, axis)) >= inner_mas
    best = np.unravel_index(np.nanargmax(np.where(searched, result.snr, 0)), searched.shape)
    note("virgil", axis[best[0]], axis[best[1]], result.flux[best])
    if not job["quick"]:
        grid["flux"] = np.geomspace(1e-4, 1e-1, 30)
        for _ in range(2):
            seconds.pop("statistic", None)
            with clock("statistic"):
                jax.block_until_ready(detection_statistics(BinaryModelCartesian, data, grid))


def main():
    path = Path(sys.argv[1])
    job = json.loads(path.read_text())
    model, phases, covariance = with_xara(job)
    write_kpfits(path.with_name("xara_kp.fits"), model, phases, covariance, job)
    with_fouriever(path.with_name("xara_kp.fits"), job)
    with_virgil(model, phases, covariance, job)
    versions = {n: metadata.version(n) for n in ("xara-astro", "fouriever", "virgil-astro")}
    result = {"seconds": seconds, "found": found, "shape": model.KPM.shape, "versions": versions}
    print("\n" + json.dumps(result))


if __name__ == "__main__":
    main()
