"""The report's page and figures."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from kernel_stage import KernelPhaseStep, analyse, open_product, report
from kernel_stage._cli import main
from tests.support import FIXTURES, RELEASES, quick, scene, simulated
from tests.survey.sky import dithered, observed

HOSTILE = "<script>alert(1)</script> $\\frac$ & \N{GREEK SMALL LETTER ALPHA} \" onload='x'"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.shared_data
def test_map_has_north_up_and_east_left():
    target, calibrator, (truth,) = scene("niriss_roll_b")
    figure = report.plot_detection_map(analyse(target, calibrator, quick()))
    figure.draw_without_rendering()
    axis = figure.axes[0]
    (image,) = axis.images
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, right, bottom, top = image.get_extent()
    size = len(image.get_array())
    peak = (
        left + (column + 0.5) / size * (right - left),
        bottom + (row + 0.5) / size * (top - bottom),
    )
    rightwards, upwards = axis.transData.transform(peak) - axis.transData.transform((0, 0))
    assert np.degrees(np.arctan2(-rightwards, upwards)) == pytest.approx(
        truth["position_angle_deg"], abs=5
    )


def test_page_is_self_contained_and_names_stay_text(tmp_path):
    made = simulated(("NIRCAM", "F480M"))
    target = replace(
        made.target.exposure(), star=HOSTILE, name="$\\bad$<b>.fits", to_sky=None, roll_deg=None
    )
    product = analyse(target, (), quick())
    assert main(["report", str(product.save("a_kerphase.asdf"))]) == 0
    page = Page(tmp_path / "a_kerphase.html")
    assert HOSTILE in page.text
    assert "not from north" in page.text
    assert "no companion detected" in page.text
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 9
    assert all(image["src"].startswith("data:image/png") for image in images)
    assert report.plot_detection_map(product).axes[0].get_ylabel().startswith("Detector")


@pytest.mark.slow
def test_a_visits_dithers_share_one_section(tmp_path):
    dithers = [star.exposure() for star in dithered(1, dithers=3)]
    product = analyse(dithers, observed(0).exposure(), quick())
    page = Page(report.write_report(product, tmp_path / "star.html"))
    shown = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    assert "Exposures 1 to 3 of 3" in page.text
    assert shown.count("Stamps") == shown.count("The image less the fitted stars") == 1


@pytest.mark.slow
def test_step_writes_what_is_asked_for(tmp_path):
    made = [simulated(("NIRCAM", name)) for name in ("F480M", "F430M")]
    KernelPhaseStep.call(
        [one.target.exposure() for one in made],
        calibrators=[one.calibrators[0].exposure() for one in made],
        **dict.fromkeys(("save_results", "save_report", "save_kpfits", "save_ecsv"), True),
        null_draws=1000,
        max_window=9,
    )
    endings = [
        ".asdf",
        ".html",
        "_companions.ecsv",
        "_components.ecsv",
        "_kpfits_1.fits",
        "_kpfits_2.fits",
        "_limits.ecsv",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"target_kerphase{e}" for e in endings
    ]
    assert "Exposure 2 of 2" in Page(tmp_path / "target_kerphase.html").text


def test_report_of_something_else_is_one_error(tmp_path, capsys):
    (tmp_path / "notes.asdf").write_text("words")
    assert main(["report", "notes.asdf"]) == 1
    assert "notes.asdf: cannot be read" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.html"))


@pytest.mark.parametrize("release", RELEASES)
def test_figures_for_a_paper(release, tmp_path):
    assert main(["report", str(FIXTURES / f"{release}_kerphase.asdf"), "--figures", "paper"]) == 0
    (limits,), (methods,) = (list(tmp_path.glob(f"paper/*_{e}")) for e in ("limits.pdf", "*.txt"))
    assert b"/MediaBox [ 0 0 244.8 " in limits.read_bytes()  # 3.4 inches
    assert "false-alarm probability of 1%" in methods.read_text()
    assert len(list(tmp_path.glob("paper/*"))) == 4


def test_each_filter_has_one_limit_in_magnitudes_and_the_panels_are_north_up():
    product = open_product(FIXTURES / "d45f7d8_kerphase.asdf")
    (axis,) = report.plot_limits(product).axes
    (curve,) = (line for line in axis.lines if len(line.get_xdata()) > 1)
    expected = np.median(2.5 * np.log10(product.limits.binary), axis=1)
    np.testing.assert_allclose(curve.get_ydata(), expected)
    figure = report.plot_overview(product)
    figure.draw_without_rendering()
    (mesh,), to_page = figure.axes[1].collections, figure.axes[1].transData.transform
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    place = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    rightwards, upwards = to_page(place) - to_page((0, 0))
    assert np.degrees(np.arctan2(-rightwards, upwards)) == pytest.approx(60, abs=10)
