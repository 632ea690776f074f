"""The hook and the pipeline, on the real Image2Pipeline."""

import copy
import json
import logging
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from jwst.pipeline import Image2Pipeline
from jwst.stpipe import Step

from kernel_stage import KernelPhaseError, KernelPhaseHook, KernelPhasePipeline, open_product
from kernel_stage._cli import main
from kernel_stage._rates import searches
from kernel_stage.instruments import find_instrument
from kernel_stage.reading import jobs_in
from tests.support import QUICK, ROOT, SHARED, assert_recovered, codes, long, simulated

pytestmark = pytest.mark.slow


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def options(rates):
    return [f"--steps.{s}.{k}={v}" for s, values in rates.steps.items() for k, v in values.items()]


def image2(rates, source, **parameters):
    steps = copy.deepcopy(rates.steps)
    steps["photom"] |= parameters.pop("photom", {})
    Image2Pipeline.call(str(source), steps=steps, save_results=True, output_dir="out", **parameters)


def test_hook_from_its_parameter_file_with_a_marked_calibrator(rates, tmp_path):
    products = [
        {"name": name, "members": [{"expname": str(path), "exptype": "science"}]}
        for name, path in zip(("star", "psf"), rates.rate, strict=True)
    ]
    association = {"asn_type": "image2", "asn_id": "a3001", "asn_pool": "none", "asn_rule": "none"}
    (tmp_path / "in_asn.json").write_text(
        json.dumps(association | {"program": "1", "products": products})
    )
    cfg = str(ROOT / "cfg" / "image2_hook.cfg")
    Step.from_cmdline([cfg, "in_asn.json", "--output_dir=out", *options(rates)])
    assert names(tmp_path / "out") == ["psf_cal.fits", "star_cal.fits", "star_kerphase.asdf"]
    product = open_product("out/star_kerphase.asdf")
    assert_recovered(product.companions[0], rates.truth)
    assert not product.warnings


@pytest.mark.parametrize("form", [long("instance"), "text", long("on a step")])
def test_hook_with_parameters_leaves_the_cal_file_as_it_was(rates, tmp_path, form):
    for path in rates.rateints:
        image2(rates, path)
    before = fits.getdata("out/star_calints.fits")
    (tmp_path / "out" / "star_calints.fits").unlink()
    hook = KernelPhaseHook(
        calibrators="out/psf_calints.fits", false_alarm=0.002, output_dir="out", **QUICK
    )
    if form == "text":
        hook = "kernel_stage.KernelPhaseHook(calibrators='out/psf_*', false_alarm=2e-3, "
        hook += "output_dir='out', max_window=9)"
    parameters = (
        {"photom": {"post_hooks": [hook]}} if form == "on a step" else {"post_hooks": [hook]}
    )
    image2(rates, rates.rateints[0], **parameters)
    assert np.array_equal(fits.getdata("out/star_calints.fits"), before)
    product = open_product("out/star_kerphase.asdf")
    assert_recovered(product.companions[0], rates.truth)
    assert (product.detection.false_alarm, codes(product)) == (0.002, set())


@pytest.mark.parametrize("fault", ["missing calibrator", "bad parameter", "crash"])
def test_our_failure_never_costs_the_cal_file(rates, tmp_path, monkeypatch, caplog, fault):
    hook = {
        "missing calibrator": KernelPhaseHook(calibrators="absent.fits"),
        "bad parameter": KernelPhaseHook(false_alarm=7),
        "crash": KernelPhaseHook,
    }[fault]
    if fault == "crash":
        monkeypatch.setattr("kernel_stage._step.analyse", lambda *_: 1 / 0)
    with caplog.at_level(logging.ERROR):
        image2(rates, rates.rate[0], post_hooks=[hook])
    assert names(tmp_path / "out") == ["star_cal.fits"]
    assert "No kernel-phase product for star" in caplog.text


@pytest.mark.long
def test_pipeline_from_its_parameter_file(rates, tmp_path):
    target, calibrator = rates.rateints
    arguments = [str(target), f"--calibrators={calibrator}", "--output_dir=out", *options(rates)]
    arguments.append("--steps.kernel_phase.max_window=9")
    Step.from_cmdline([str(ROOT / "cfg" / "pipeline.cfg"), *arguments])
    assert names(tmp_path / "out") == [
        "psf_calints.fits",
        "star_calints.fits",
        "star_kerphase.asdf",
    ]
    assert_recovered(open_product("out/star_kerphase.asdf").companions[0], rates.truth)


def test_pipeline_on_an_association_in_memory(rates, tmp_path):
    assert main(["associate", *map(str, rates.rate)]) == 0
    steps = copy.deepcopy(rates.steps) | {"kernel_phase": dict(QUICK)}
    product = KernelPhasePipeline.call("kerphase_asn.json", steps=steps)
    assert_recovered(product.companions[0], rates.truth)
    assert not product.warnings
    assert names(tmp_path) == ["kerphase_asn.json"]


@pytest.mark.shared_data
def test_a_psf_library_among_the_calibrators_is_no_rate_file(rates):
    steps = copy.deepcopy(rates.steps) | {"kernel_phase": {"skip": True}}
    library = SHARED / "flight_psfs" / "STDPSF_NRCAL_F444W.fits"
    KernelPhasePipeline.call(
        str(rates.rate[0]), calibrators=str(library), steps=steps, save_results=True
    )
    assert names(Path()) == ["star_cal.fits"]


def image2_association(name, science, *backgrounds):
    """As the generator writes them: one exposure, and a product named after it."""
    members = [{"expname": str(science), "exptype": "science"}]
    members += [{"expname": str(path), "exptype": "background"} for path in backgrounds]
    tree = {"asn_type": "image2", "asn_id": "o001", "asn_pool": "jw1_pool", "program": "1"}
    tree |= {"asn_rule": "Asn_Lv2Image", "products": [{"name": name, "members": members}]}
    Path(f"{name}_image2_asn.json").write_text(json.dumps(tree))
    return f"{name}_image2_asn.json"


@pytest.mark.long
def test_hook_with_one_exposure_in_each_association(rates, caplog):
    star, psf = (image2_association(n, p) for n, p in zip(("a", "b"), rates.rate, strict=True))
    other = simulated(("NIRISS", "F430M"), shape=(16, 16)).calibrators[0]
    other.write("out/blue_cal.fits")
    hook = KernelPhaseHook(output_dir="out", null_draws=1000, max_window=9)
    image2(rates, star, post_hooks=[hook])
    assert "Run the IS_PSF exposures first" in caplog.text
    assert "no-calibrator" in codes(open_product("out/a_kerphase.asdf"))
    image2(rates, psf)
    image2(rates, star, post_hooks=[hook])
    product = open_product("out/a_kerphase.asdf")
    assert [c.filename for c in product.datasets[0].calibrators] == ["b_cal.fits"]
    assert_recovered(product.companions[0], rates.truth)
    assert not product.warnings


@pytest.mark.parametrize(
    ("form", "output_file", "name"),
    [
        ("association", None, "jw1"),
        long("association", "mine.fits", "mine"),
        ("file", None, "star"),
    ],
)
def test_the_pipelines_cal_files_are_image2s(rates, tmp_path, form, output_file, name):
    with fits.open(rates.rate[1]) as hdus:
        hdus["SCI"].data = np.random.default_rng(0).normal(3, 0.01, (80, 80)).astype("f4")
        hdus.writeto("sky_rate.fits")
    source = str(rates.rate[0])
    source = image2_association("jw1", source, "sky_rate.fits") if form != "file" else source
    steps = rates.steps | {
        "bkg_subtract": {"override_bkg": "N/A", "override_wavelengthrange": "N/A"}
    }
    common = {"save_results": True} | ({"output_file": output_file} if output_file else {})
    Image2Pipeline.call(source, steps=copy.deepcopy(steps), output_dir="theirs", **common)
    search = {"kernel_phase": {"skip": not output_file, "null_draws": 1000, "max_window": 9}}
    KernelPhasePipeline.call(
        source, steps=copy.deepcopy(steps) | search, output_dir="ours", **common
    )
    assert names(tmp_path / "ours") == [f"{name}_cal.fits"] + ["mine_kerphase.asdf"] * bool(
        output_file
    )
    ours, theirs = (f"{folder}/{name}_cal.fits" for folder in ("ours", "theirs"))
    difference = fits.FITSDiff(ours, theirs, ignore_hdus=["ASDF"], ignore_keywords=["DATE"])
    assert difference.identical, difference.report()
    if form == "association":
        header = fits.getheader(ours)
        assert (header["S_BKDSUB"], header["ASNTABLE"]) == ("COMPLETE", "jw1_image2_asn.json")


def test_pipeline_takes_the_calibrator_from_its_own_association(rates):
    star, psf = (image2_association(n, p) for n, p in zip(("a", "b"), rates.rate, strict=True))
    steps = copy.deepcopy(rates.steps) | {"kernel_phase": {"null_draws": 1000, "max_window": 9}}
    product = KernelPhasePipeline.call(star, calibrators=psf, steps=steps)
    assert [c.filename for c in product.datasets[0].calibrators] == ["b_cal.fits"]
    assert_recovered(product.companions[0], rates.truth)


def test_in_an_image2_association_the_headers_give_the_roles(rates):
    star, psf = (jobs_in(image2_association(n, p)) for n, p in zip("ab", rates.rate, strict=True))
    (job,) = searches(star + psf, [], {path: path.name for path in rates.rate})
    assert (job.science, job.calibrators) == (("star_rate.fits",), ("psf_rate.fits",))


def test_a_missing_background_stops_the_pipeline_before_it_writes(rates, tmp_path):
    source = image2_association("a", rates.rate[0], "gone_rate.fits")
    with pytest.raises(KernelPhaseError, match=r"gone_rate\.fits: there is no such file"):
        KernelPhasePipeline.call(source, steps=copy.deepcopy(rates.steps), save_results=True)
    assert names(tmp_path) == [source]


def test_stpipe_still_asks_a_pipelines_members_through_the_method_we_override(monkeypatch):
    asked = []
    monkeypatch.setattr(
        "stpipe.crds_client.get_reference_file", lambda _, kind, *__: asked.append(kind) or "N/A"
    )
    KernelPhasePipeline.get_config_from_reference({}, disable=False, crds_observatory="jwst")
    assert "pars-flatfieldstep" in asked
    assert "pars-kernelphasestep" not in asked, (
        "stpipe no longer calls Step._get_config_from_parameters, so OfflineStep now asks CRDS"
    )


def test_pipeline_saves_the_cal_files_before_the_search_can_fail(rates, tmp_path):
    steps = copy.deepcopy(rates.steps) | {"kernel_phase": {"x": 5, "y": 500}}
    with pytest.raises(KernelPhaseError, match="outside"):
        KernelPhasePipeline.call(
            rates.rate[0],
            calibrators=str(rates.rate[1]),
            steps=steps,
            save_results=True,
            output_dir="out",
        )
    assert names(tmp_path / "out") == ["psf_cal.fits", "star_cal.fits"]


@pytest.mark.parametrize(
    ("name", "pupil"),
    [
        ("faint_target", "CLEARP"),
        ("bright_target", "CLEARP"),
        ("ami", "NRM"),
        long("paper", "CLEARP"),
    ],
)
def test_parameter_files(rates, name, pupil):
    mode = find_instrument("NIRISS", "F480M", pupil=pupil)
    target, calibrator = simulated(mode, photons=5e7, companions=(rates.truth,), drift_nm=0).write(
        "."
    )
    Step.from_cmdline(
        [
            str(ROOT / "cfg" / f"{name}.cfg"),
            str(target),
            f"--calibrators={calibrator}",
            *["--max_window=9"] * (name != "paper"),
        ]
    )
    assert_recovered(open_product("target_kerphase.asdf").companions[0], rates.truth)
