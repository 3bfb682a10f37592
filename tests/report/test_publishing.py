"""Figures, overlays and tables for a paper, from stored results, which need no fit."""

import copy
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection

import jbeams
from jbeams import report
from jbeams.report._latex import _interval
from jbeams.report._style import COLOURS

STORED = Path(__file__).parents[1] / "results"
HOSTILE = [r"\input{/x} 50% & $_#^~", '[a]*<b>|"--!`', "_Ωé雪\n\\end{table}"]


@pytest.fixture
def result():
    return jbeams.load(STORED / "format_1_report")


def changed(result, **record):
    return replace(result, _record=copy.deepcopy(result._record) | record)


def with_objects(result, **columns):
    count = len(columns["x"])
    usual = {"posterior": np.ones(count), "typical": np.ones(count, np.int8)}
    tree = result._tree.copy(deep=True)
    tree["report_objects"] = xr.Dataset(
        {name: ("object", values) for name, values in (usual | columns).items()},
        attrs={"x_label": "redshift", "y_label": "distance modulus", "x_role": "z"},
    )
    return replace(result, _tree=tree, _membership=pd.DataFrame({"p_ia": np.ones(count)}))


def test_a_diagram_follows_the_data_and_bins_them_by_their_weights(result):
    rng, z = np.random.default_rng(0), np.linspace(0.1, 1, 280)
    error = np.r_[500, rng.uniform(0.1, 0.3, 279)]
    residual, fitted = rng.normal(0, 0.2, 280), 44 + 5 * np.log10(z)
    residual[100] = 40
    columns = {"x": z, "fitted": fitted, "residual": residual, "error": error}
    columns["x_error"] = np.r_[np.full(279, 0.01), 50]
    figure = report.data(with_objects(result, y=fitted + residual, **columns))
    diagram, residuals, binned = figure.axes
    assert 38 < diagram.get_ylim()[0] < diagram.get_ylim()[1] < 46
    assert diagram.get_xlim()[1] < 1.2
    assert np.abs(residuals.get_ylim()).max() < 1
    assert [text.get_text() for text in residuals.texts] == ["1 beyond the frame"]
    expected = np.average(residual.reshape(14, 20), axis=1, weights=error.reshape(14, 20) ** -2)
    np.testing.assert_allclose(binned.containers[0][0].get_ydata(), expected)
    assert "Open points" in figure.get_label()
    (hollow,) = (each for each in diagram.findobj(PathCollection) if each.get_linewidth()[0])
    assert hollow.get_offsets()[:, 0].tolist() == [0.1]
    assert "Colours" not in figure.get_label()


@pytest.mark.integration
def test_each_pdf_embeds_its_fonts_and_none_is_of_type_3(result, tmp_path):
    with_symbol = report.labelled(result, {result.summary().index[0]: r"\Theta_0"}, {"x": "km"})
    report.corner(with_symbol).savefig(tmp_path / "own.pdf")
    paths = [*report.save_figures(with_symbol, tmp_path / "pdf"), tmp_path / "own.pdf"]
    assert {"data.pdf", "corner.pdf"} < {path.name for path in paths}
    for content in map(Path.read_bytes, paths):
        assert b"/FontFile2" in content
        assert b"/Type3" not in content
    assert r"$\Theta_0$" in [ax.get_xlabel() for ax in report.corner(with_symbol).axes]


def test_an_overlay_has_a_legend_and_marks_a_truth(result):
    name = result.summary().index[0]
    other = changed(result, diagnostics={"converged": False})
    other._tree.attrs["truth"] = json.dumps({name: 9.0})
    figure = report.corner({"$a": result, "_b": other}, [name])
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert [text.split(" (")[0] for text in texts] == [r"\$a", " _b", "truth"]
    assert "not converged" in texts[1]
    assert figure.axes[0].get_xlim()[1] > 9
    figure.draw_without_rendering()


@pytest.mark.parametrize("show", [report.corner, report.page, report.latex])
def test_a_blinded_fit_is_never_shown_beside_an_open_one(result, show):
    with pytest.raises(jbeams.InputError, match="not all blinded by the same phrase"):
        show([result, changed(result, blinded=True)])


@pytest.mark.parametrize(
    ("levels", "text"),
    [
        ((0.30812, 0.33312, 0.35812), r"$0.333 \pm 0.025$"),
        ((2.14, 2.251, 2.398), "$2.25^{+0.15}_{-0.11}$"),
        ((-0.1, -0.0004, 0.0992), r"$0.00 \pm 0.10$"),
        ((11100, 12345, 13590), r"$12300 \pm 1200$"),
        ((3.0e-9, 3.2e-9, 3.4e-9), r"$(3.20 \pm 0.20) \times 10^{-9}$"),
    ],
)
def test_numbers_are_rounded_to_their_errors(levels, text):
    assert _interval(pd.Series(levels, ["q16", "median", "q84"])) == text


@pytest.fixture
def pdflatex(tmp_path):
    """Compiles a document of that name in the scratch folder, and gives the exit status."""
    if not shutil.which("pdflatex"):
        pytest.skip("no pdflatex on PATH")

    def run(name, source):
        (tmp_path / f"{name}.tex").write_text(source)
        command = ["pdflatex", "-no-shell-escape", "-interaction=batchmode", "-halt-on-error", name]
        return subprocess.run(command, cwd=tmp_path, capture_output=True).returncode

    return run


@pytest.mark.integration
def test_the_table_compiles_with_hostile_names(result, pdflatex):
    row = next(iter(result._record["parameters"].values()))
    odd = changed(result, parameters=dict.fromkeys((*HOSTILE, f"mu[{HOSTILE[0]}]"), row))
    text = report.latex(dict.fromkeys(HOSTILE, odd), list(odd.summary().index))
    documents = {
        "table": text,
        "paper": r"\documentclass{article}\begin{document}\input{table}After.\end{document}",
        "unescaped": text.replace(r"\&", "&"),
    }
    statuses = [pdflatex(name, source) for name, source in documents.items()]
    assert statuses == [0, 0, 1]
    assert r"\textbackslash{}input\{/x\} 50\%" in text


@pytest.mark.integration
def test_a_large_table_stays_on_the_paper(result, pdflatex, tmp_path):
    row = next(iter(result._record["parameters"].values()))
    names = [f"mu[{index}]" for index in range(70)]
    long = changed(result, parameters=dict.fromkeys(names, row))
    text = report.latex(dict.fromkeys("abcdefg", long), names)
    assert pdflatex("table", text) == 0
    assert not re.search("too large|too wide", (tmp_path / "table.log").read_text())
    assert re.findall(r"Parameter & (.*) \\", text) == 3 * ["a & b & c & d"] + 3 * ["e & f & g"]
    assert re.findall(r"\((\d+)\)", text) == 2 * [str(index) for index in range(70)]


def test_the_commands(command):
    for name in "ab":
        shutil.copytree(STORED / "format_1_report", name)
    status, out, _ = command("export", "a", "b", "--latex")
    assert (status, "Parameter & a & b" in out) == (0, True)
    for arguments, words in (
        (("export", "a", "b"), "add --latex"),
        (("report", "a", "--symbol", "nothing=x"), "no parameter 'nothing'"),
        (("report", "a", "--symbol", r"x=\nothing"), "is no LaTeX"),
        (("report", "a", "b", "--out", "a/summary.json/both.html"), "summary.json"),
        (("report", "a", STORED / "format_1_study"), "A study does not go with others"),
    ):
        status, _, err = command(*arguments)
        assert (status, words in err) == (2, True)


@pytest.mark.integration
def test_the_report_of_several_fits(command, browse):
    for name in ("first", "<b>second"):
        shutil.copytree(STORED / "format_1_report", name)
    assert command("report", "first", "<b>second", "--figures", "pdf")[0] == 0
    assert command("report", "first", "<b>second", "--out", "new/both.html")[0] == 0
    assert Path("new/both.html").read_text() == Path("jbeams-report.html").read_text()
    text, figures = browse("jbeams-report.html")
    assert figures == ["Posterior"] == ["Posterior" for _ in Path("pdf").glob("corner.pdf")]
    assert "parameter\tfirst\t<b>second" in text


PIXELS_OF = """colours => {
    const image = document.querySelector("img[alt=Posterior]");
    const {naturalWidth: width, naturalHeight: height} = image;
    const canvas = new OffscreenCanvas(width, height).getContext("2d");
    canvas.drawImage(image, 0, 0);
    const {data} = canvas.getImageData(0, height / 2, width, height / 2);
    const below = new Uint32Array(data.buffer);
    const packed = hex => parseInt("ff" + hex.match(/\\w\\w/g).reverse().join(""), 16);
    return colours.map(packed).map(colour => below.filter(pixel => pixel === colour).length);
}"""


@pytest.mark.integration
def test_the_browser_shows_each_fit_of_an_overlay_in_its_colour(result, opened, tmp_path):
    """In the lower half of the figure, where the legend cannot stand in for the curves."""
    apart = replace(result, _tree=result._tree.copy(deep=True))
    apart._tree["posterior"] = result._tree["posterior"].to_dataset() * 1.2
    for fits in ([result], [result, apart]):
        report.page({f"fit {i}": fit for i, fit in enumerate(fits)}, tmp_path / "page.html")
        with opened(tmp_path / "page.html") as page:
            counts = page.evaluate(PIXELS_OF, list(COLOURS[:3]))
        assert [count > 100 for count in counts] == [True, len(fits) > 1, False]


@pytest.mark.integration
def test_the_page_suits_a_telephone_in_the_dark(result, opened, tmp_path):
    report.page(result, tmp_path / "page.html")
    phone = {"viewport": {"width": 390, "height": 800}, "color_scheme": "dark"}
    with opened(tmp_path / "page.html", **phone) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        each = page.eval_on_selector_all
        assert max(each("td", "cells => cells.map(cell => cell.offsetHeight)")) < 30
        assert max(each(".wide", "all => all.map(one => one.scrollWidth - one.clientWidth)")) == 0
        style = page.evaluate(
            "(s => [s.backgroundColor, s.color])(getComputedStyle(document.body))"
        )
    paper, ink = (int(re.findall(r"\d+", colour)[0]) for colour in style)
    assert paper < 50 < 200 < ink


BROKEN_NUMBERS = """cells => cells.flatMap(cell => [...cell.textContent.matchAll(/[\\d.]+/g)]
    .filter(({0: digits, index}) => {
        const range = new Range();
        range.setStart(cell.firstChild, index);
        range.setEnd(cell.firstChild, index + digits.length);
        const [first, ...others] = range.getClientRects();
        return others.length || first.right > cell.closest(".wide").getBoundingClientRect().right;
    }).map(found => found[0]))"""


@pytest.mark.integration
@pytest.mark.parametrize(("count", "width"), [(1, 390), (2, 390), (6, 390), (6, 900)])
def test_no_number_is_broken_or_cut_off(result, opened, tmp_path, count, width):
    row = next(iter(result._record["parameters"].values()))
    row = row | dict.fromkeys(("mean", "median", "q16", "q84"), 0.010411) | {"sd": 2.4e-6}
    precise = changed(result, parameters=result._record["parameters"] | {"theta_star": row})
    fits = {f"union3_desi_and_cmb_with_w0wa_{place}": precise for place in range(count)}
    report.page(fits, tmp_path / "page.html")
    with opened(tmp_path / "page.html", viewport={"width": width, "height": 800}) as page:
        assert "0.0104110 ± 0.0000024" in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.eval_on_selector_all("td + td", BROKEN_NUMBERS) == []
