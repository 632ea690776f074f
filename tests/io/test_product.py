"""The product's file."""

import hashlib
import re
import subprocess
import sys

import asdf
import numpy as np
import pytest

from kernel_stage import KernelPhaseError, Product, analyse, open_product
from kernel_stage.simulation import Companion
from tests.support import ROOT, analysed, quick, simulated

TRUTH = Companion(250, 60, 40)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    made = simulated(("NIRCAM", "F480M"), companions=(TRUTH,), cube=True, integrations=4)
    return made.write(tmp_path_factory.mktemp("product"))


@pytest.fixture(scope="module")
def product(files):
    return analyse(*files, quick())


def test_plain_asdf_reads_it_without_this_package_or_warnings(product):
    product.save("a_kerphase.asdf")
    code = (
        "import asdf; config = asdf.get_config()\n"
        "for e in config.extensions:\n"
        "    if e.package_name != 'asdf': config.remove_extension(e)\n"
        "config.remove_resource_mapping(package='kernel-stage')\n"
        "print(asdf.load('a_kerphase.asdf')['detection']['detected'])"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_product_lets_someone_audit_the_work(product, files):
    (dataset,) = product.datasets
    (calibrator,) = dataset.calibrators
    assert [dataset.sha256, calibrator.sha256] == [
        hashlib.sha256(f.read_bytes()).hexdigest() for f in files
    ]
    assert dataset.plugin == {"name": "nircam", "version": product.meta.software["kernel-stage"]}
    assert dataset.raw_kernel_phases.shape == (4, len(dataset.kernel))
    redone = dataset.raw_kernel_phases.mean(axis=0) - calibrator.raw_kernel_phases.mean(axis=0)
    assert np.abs(redone - dataset.kernel_phases).max() < 0.02 * np.abs(redone).max()
    papers = analyse(*files, quick(observables="kernel-phases"))
    phases, covariance = papers.datasets[0].kernel_phases, papers.datasets[0].covariance
    energy = phases @ np.linalg.solve(covariance, phases)
    assert energy == pytest.approx(papers.detection.energy.statistic, rel=1e-3)
    assert np.allclose(phases, dataset.kernel_phases, atol=1e-5)
    assert (product.limits.neyman_pearson >= product.limits.binary).all()
    assert (product.limits.binary >= product.limits.energy).all()


def test_both_observables_store_one_covariance_of_the_kernel_phases():
    made = simulated(("NIRCAM", "F480M"), noise=False)  # so that neither fits the variances
    ours, papers = (
        analysed(made, observables=name, fit_drift=False).datasets[0].covariance
        for name in ("all", "kernel-phases")
    )
    assert np.diag(ours) == pytest.approx(np.diag(papers), rel=1e-3)


def test_residual_images_are_free_of_the_drift():
    made = simulated(photons=1e9, drift_nm=30, companions=(Companion(300, 0, 1000),))
    (dataset,) = analyse(made.target.exposure(), made.calibrators[0].exposure(), quick()).datasets
    peak = dataset.stamp.max() / 1000
    assert dataset.single_residual.max() == pytest.approx(peak, rel=0.3)
    assert np.abs(dataset.binary_residual).max() < 0.3 * peak


def test_every_key_is_documented(product):
    def keys(node):
        if isinstance(node, dict):
            return set(node).union(*map(keys, node.values()))
        return set().union(*map(keys, node)) if isinstance(node, list) else set()

    documented = set(re.findall(r"\w+", (ROOT / "docs" / "product.md").read_text()))
    tree = {
        **product,
        "parameters": None,
        "meta": {**product.meta, "software": None, "cal_step": None},
    }
    assert {key for key in keys(tree) if not key.endswith(("_err", "_interval"))} <= documented


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"meta": {}}, "not a kernel-stage product"),
        ({"detection": {}}, "not a valid product"),
    ],
)
def test_opener_checks_type_version_and_schema(product, change, words):
    product.save("a.asdf")
    asdf.dump(asdf.load("a.asdf") | change, "b.asdf")
    with pytest.raises(KernelPhaseError, match=rf"^b\.asdf: .*{words}"):
        open_product("b.asdf")


@pytest.mark.parametrize("share", [0, 0.001, 0.5])
def test_cut_product_is_refused(product, share):
    path = product.save("a.asdf")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(KernelPhaseError, match=r"^a\.asdf: cannot be read"):
        open_product(path)


def test_failed_save_keeps_the_old_file_and_leaves_nothing_else(product, tmp_path):
    before = product.save("a.asdf").read_bytes()
    with pytest.raises(Exception, match="not serializable"):
        Product({**product, "extra": object()}).save("a.asdf")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
