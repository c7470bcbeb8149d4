import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import diffcb
from diffcb import report
from diffcb.cli import app
from diffcb.report.curves import curves_of
from diffcb.report.terms import described

EXAMPLES = Path(__file__).parents[1] / "examples"
MARKUP = "<img src=x onerror=document.title='run'>$\\x$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def deal():
    return diffcb.load(EXAMPLES / "acme.toml")


@pytest.fixture(scope="module")
def curves(deal):
    return curves_of(deal, desk=True)


@pytest.fixture(scope="module")
def book_page(tmp_path_factory):
    """Three bonds that differ in their stock, one of them named in markup, and a bad row."""
    folder = tmp_path_factory.mktemp("report")
    terms = {"maturity": 2, "conversion_price": 100, "volatility": 0.3, "rates.rate": 0.03, "convertible_price": 110}
    terms |= {"engine.model": "tree", "engine.steps": 20}  # which compiles quickly
    book = pl.DataFrame({"id": ["b", MARKUP, "a", "bad"], "spot": [95, 1100, 8, -1]})
    book.with_columns(**{key: pl.lit(value) for key, value in terms.items()}).write_csv(folder / "book.csv")
    result = CliRunner().invoke(app, ["report", str(folder / "book.csv"), "--output", str(folder / "page.html")])
    assert result.exit_code == 1
    assert "row 5 (bad): market.spot" in result.stderr
    return folder / "page.html"


def shown_in_chromium(page, script):
    """The text that `script` returns once the page has loaded."""
    probe = page.with_name("probe.html")
    ending = f"<script>onload = () => {{ document.body.textContent = (() => {{ {script} }})() }}</script></body>"
    probe.write_text(page.read_text("utf-8").replace("</body>", ending), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={page.parent / 'profile'}"]
    dom = subprocess.run([*command, probe.as_uri()], capture_output=True, text=True, timeout=120, check=True).stdout
    return re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1].strip()


def test_the_page_of_a_deal_is_whole_and_self_contained(deal, curves, tmp_path):
    assert report.write(deal, tmp_path / "page.html") == []
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count('<svg class="wide"') == page.count('<svg class="narrow"') == 5
    assert "above the trigger at 162.5. The stock must close above the trigger on 20 of 30 days" in page
    assert f"Market premium</dt><dd>{113.5 / 80 - 1:.2%}" in page
    assert f"{curves.today['dirty_price']:.2f}" in page
    assert "At 100 from 15 Jan 2027, if the stock is at or above 130% of the conversion price on 20 of 30 days" in page
    assert not re.search(r'https?:|(src|href)="(?!#|data:)', page)


def test_the_curves_pass_through_today_and_their_slope_is_delta(curves):
    price, parity, floor = report.price_chart(curves).axes[0].lines[:3]
    assert np.interp(100, *price.get_data()) == pytest.approx(curves.today["dirty_price"])
    assert parity.get_ydata() == pytest.approx(0.8 * parity.get_xdata())
    assert (price.get_ydata() >= np.maximum(parity.get_ydata(), floor.get_ydata()) - 0.05).all()
    stock, delta = report.greeks_chart(curves).axes[0].lines[0].get_data()
    slope = np.gradient(price.get_ydata(), parity.get_ydata())
    assert slope[stock > 50][:-1] == pytest.approx(delta[stock > 50][:-1], abs=0.02)


def test_every_key_of_a_term_sheet_is_worded():
    sheets = [diffcb.load(path) for path in sorted((EXAMPLES / "term-sheets").glob("*.toml"))]
    lines = [line for sheet in sheets for group in described(sheet).values() for line in group]
    names = {name for name, _ in lines}
    assert {"Make-whole", "Contingent conversion", "Dividend protection", "Mandatory", "Ratchet"} <= names
    assert {"Exchange rate", "Accretion yield", "Takeover"} <= names
    assert not [text for _, text in lines if re.search(r"[_{\[]|array|np\.", text)]


def test_the_hazard_chart_draws_the_models_formula(deal):
    figure = report.hazard_chart(deal)
    stock, hazard = figure.axes[0].lines[0].get_data()
    assert hazard == pytest.approx(0.002 + 0.02 * (100 / stock) ** 1.2)
    assert "<svg" in figure._repr_svg_()


def test_the_regions_chart_names_what_can_happen(deal):
    names = [text.get_text() for text in report.regions_chart(deal).legends[0].get_texts()]
    assert {"Hold", "Call", "Put", "Call trigger, 162.5", "Conversion price, 125"} <= set(names)
    assert "Default" not in names


def test_a_chart_that_a_model_cannot_give_is_refused_by_name(deal):
    with pytest.raises(diffcb.InputError, match="no hazard"):
        report.hazard_chart(diffcb.replace(deal, {"credit": {"model": "goldman_sachs", "spread": 0.02}}))


def test_a_deal_that_cannot_be_valued_gets_a_page_that_says_why(tmp_path):
    (failure,) = report.write({"id": "x", "bond": {}}, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "bond.maturity: is required" in failure
    assert "bond.maturity: is required" in page
    assert "Left out: no bond that was valued" in page


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_book_sorts_by_number_in_a_browser_and_runs_no_users_text(book_page):
    script = """
        const parity = [...document.querySelectorAll("#bonds button")].find(b => b.textContent === "Parity");
        const order = () => [...document.querySelectorAll("#bonds tbody tr")].map(r => r.textContent.match(/\\w/)[0]);
        parity.click();
        const up = order();
        parity.click();
        const drawn = [...document.querySelectorAll("svg")].filter(svg => svg.clientHeight > 100).length === 1;
        return [up, order(), document.title, document.images.length, drawn].join(" ");
    """
    assert shown_in_chromium(book_page, script) == "a,b,i i,b,a book 0 true"


def test_a_missing_extra_is_a_clear_error(tmp_path):
    code = "import sys; sys.modules['jinja2'] = None; from diffcb.cli import main; main()"
    command = [sys.executable, "-c", code, "report", EXAMPLES / "acme.toml", "-o", tmp_path / "page.html"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "diffcb[report]" in done.stderr
