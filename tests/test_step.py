"""The Step on flight data and the shared scenes, however it is started."""

import logging
import socket
import subprocess
import sys

import asdf
import numpy as np
import pytest
from stdatamodels.jwst import datamodels

from kernel_stage import KernelPhaseError, KernelPhaseStep, open_product
from tests.support import QUICK, SCRIPTS, SHARED, assert_recovered, codes, flight, scene, simulated

BINARIES = ["niriss_roll_a", "niriss_roll_b", "niriss_triple", "niriss_damaged"]
BINARIES += ["nircam_bright_companion", "nircam_short", "miri_sky"]


def assert_is_ab_dor(product):
    (found,) = product["companions"]
    assert 315 < found["separation_mas"] < 340
    assert 279 < found["position_angle_deg"] < 283
    for band in found["filters"]:
        assert 4.25 < 2.5 * np.log10(band["contrast"]) < 4.7
    assert not found["rivals"]


@pytest.mark.shared_data
def test_strun_finds_ab_dor(tmp_path):
    command = [SCRIPTS / "strun", "kernel_phase", flight("012"), f"--calibrators={flight('015')}"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    name = "jw01093012001_03102_00001_nis_kerphase.asdf"
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert_is_ab_dor(asdf.load(name))
    assert log[-1].endswith(f"Product: {name}")
    for word in (
        "Verdict: companion detected",
        "companion 1  F480M   3",
        "Depth: contrast",
        "Warning",
    ):
        assert any(word in line for line in log[-16:])


@pytest.mark.shared_data
@pytest.mark.parametrize(("target", "calibrator"), [("03103", "03103"), ("03105", "03102")])
def test_ab_dor_in_f430m_and_in_deep_wells(target, calibrator):
    product = KernelPhaseStep.call(
        flight("012", target), calibrators=str(flight("015", calibrator)), **QUICK
    )
    assert_is_ab_dor(product)
    assert ("calibrator-well-depth" in codes(product)) == (target == "03105")


@pytest.mark.shared_data
@pytest.mark.parametrize("name", [*BINARIES, "niriss_single"])
def test_shared_scene(name):
    target, calibrator, truths = scene(name)
    options = {} if name in ("niriss_roll_a", "niriss_single") else QUICK
    product = KernelPhaseStep(calibrators=str(calibrator), **options).run(str(target))
    assert product.detection.detected == bool(truths)
    assert len(product.companions) == len(truths)
    for found, truth in zip(product.companions, truths, strict=True):
        assert_recovered(found, truth, mas=20 if "miri" in name else 12)
    assert product.detection.noise_scale == 1
    assert codes(product) == ({"hits-repaired"} if "damaged" in name else set())


@pytest.mark.shared_data
@pytest.mark.slow
def test_two_rolls_give_one_companion_with_smaller_errors():
    (a, ref_a, (truth,)), (b, ref_b, _) = scene("niriss_roll_a"), scene("niriss_roll_b")
    alone = [KernelPhaseStep.call(t, calibrators=c, **QUICK) for t, c in ((a, ref_a), (b, ref_b))]
    joint = KernelPhaseStep.call([a, b], calibrators=[ref_a, ref_b], **QUICK)
    (found,) = joint.companions
    assert_recovered(found, truth)
    for name in ("separation_mas_err", "position_angle_deg_err", "contrast_err"):
        assert found[name] < min(product.companions[0][name] for product in alone)
    swapped = KernelPhaseStep.call([b, a], calibrators=[ref_b, ref_a], **QUICK)
    assert swapped.detection.binary == joint.detection.binary
    assert np.array_equal(swapped.limits.binary, joint.limits.binary)


@pytest.mark.shared_data
@pytest.mark.slow
def test_two_filters_give_one_position_and_two_contrasts():
    targets, calibrators = ([flight(o, a) for a in ("03103", "03102")] for o in ("012", "015"))
    product = KernelPhaseStep.call(targets, calibrators=calibrators, **QUICK)
    assert_is_ab_dor(product)
    assert [band.filter for band in product.companions[0].filters] == ["F480M", "F430M"]
    assert product.companions[0].covariance.shape == (4, 4)


@pytest.mark.shared_data
@pytest.mark.slow
def test_models_in_memory_give_what_their_files_give_and_are_left_alone():
    for target, calibrator in ((flight("012"), flight("015")), scene("niriss_damaged")[:2]):
        from_files = KernelPhaseStep.call(target, calibrators=calibrator, **QUICK)
        with datamodels.open(target) as science, datamodels.open(calibrator) as reference:
            before = science.data.copy()
            product = KernelPhaseStep.call(science, calibrators=[reference], **QUICK)
            assert np.array_equal(science.data, before, equal_nan=True)
        assert product.meta.filename == from_files.meta.filename
        assert product.detection.binary.statistic == pytest.approx(
            from_files.detection.binary.statistic
        )
        assert_recovered(product.companions[0], from_files.companions[0], mas=1e-3, share=1e-5)


@pytest.mark.shared_data
@pytest.mark.slow
def test_one_step_for_niriss_and_then_miri(tmp_path):
    step = KernelPhaseStep(save_results=True, **QUICK)
    for name in ("niriss_roll_a", "miri_sky"):
        target, step.calibrators, (truth,) = scene(name)
        step.run(target)
        assert_recovered(open_product(f"{name}_target_kerphase.asdf").companions[0], truth)


@pytest.mark.shared_data
def test_crowded_star_runs_with_a_warning_about_its_neighbours():
    product = KernelPhaseStep.call(SHARED / "crowded" / "ngc346_F444W_cutout.fits", **QUICK)
    assert {"neighbour", "no-calibrator"} <= codes(product)
    assert (product.datasets[0].x_px, product.datasets[0].y_px) == pytest.approx((51, 27), abs=0.6)


def test_same_name_from_strun_call_and_run_and_no_network(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise AssertionError("a connection was attempted")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    folder = tmp_path / "my data"
    target, *_ = simulated(("NIRCAM", "F480M"), cube=True, integrations=3, calibrators=2).write(
        folder, "a.b "
    )
    pattern = str(folder / "*calibrator?_calints.fits")
    options = [
        f"--calibrators={pattern}",
        "--output_dir=strun",
        "--null_draws=1000",
        "--max_window=9",
    ]
    KernelPhaseStep.from_cmdline(["kernel_phase", str(target), *options])
    KernelPhaseStep.call(target, calibrators=pattern, output_dir="call", save_results=True, **QUICK)
    both = ",".join(pattern.replace("?", n) for n in "21")
    with caplog.at_level(logging.INFO):
        KernelPhaseStep(calibrators=both, output_dir="run", save_results=True, **QUICK).run(target)
    assert "Verdict: no companion detected" in caplog.text
    products = [open_product(f"{way}/a.b target_kerphase.asdf") for way in ("strun", "call", "run")]
    assert len(products[0].datasets[0].calibrators) == 2
    assert (
        products[0].detection.binary == products[1].detection.binary == products[2].detection.binary
    )


def test_a_refusal_is_not_buried_under_a_stack():
    with pytest.raises(KernelPhaseError, match=r"absent_cal\.fits") as caught:
        KernelPhaseStep().run("absent_cal.fits")
    assert len(caught.traceback) == 2  # this test and `run`


def test_nothing_is_saved_unless_asked_and_output_file_is_obeyed(tmp_path):
    target, calibrator = simulated(("NIRCAM", "F480M")).write(tmp_path / "in")
    KernelPhaseStep.call(target, calibrators=calibrator, **QUICK)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    KernelPhaseStep.call(target, calibrators=calibrator, output_file="out/mine.asdf", **QUICK)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["mine_kerphase.asdf"]
    with pytest.raises(KernelPhaseError, match=r"absent_\*\.fits: there is no such file"):
        KernelPhaseStep.call(target, calibrators="absent_*.fits")


def test_importing_is_cheap_and_the_science_needs_no_jwst():
    code = (
        "import sys, kernel_stage, kernel_stage._entry_points\n"
        "assert 'numpy' not in sys.modules\n"
        "kernel_stage.analyse, kernel_stage.open_product\n"
        "print(sorted({'jwst', 'stdatamodels', 'matplotlib'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )
