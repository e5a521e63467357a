import shutil

import matplotlib
import pytest

import cgpo_framework as cgpo
from tests.support.problems import drain, imitate

NAME = "<img src=x onerror=alert(1)>$\\x$"


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    domain = imitate(lambda x, y: x + 2 * y, {NAME: (0, 2), "_y": (0, 1)})
    domain.name = NAME
    cgpo.report(cgpo.solve(domain, "L", solver="open"), folder / "run.html")
    cgpo.report(cgpo.solve("reservoir", "C", horizon=4, solver="open"), folder / "reservoir.html")
    cgpo.report(cgpo.certify(drain(), "release = 3"), folder / "violation.html")
    cgpo.report(cgpo.compare(domain, ["C", "L", "D"], solver="open"), folder / "comparison.html")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("width", [1280, 375])
def test_in_a_browser(pages, width):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser, args=["--disable-quic"]).new_page(
            viewport={"width": width, "height": 800}
        )
        events = []
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("file:", "data:")) or events.append(request.url)
            ),
        )
        for name in ("console", "dialog", "pageerror"):
            page.on(name, lambda event: events.append(event))
        for path in pages:
            page.goto(path.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(
                "[...document.images].every(image => image.naturalWidth > 0 && image.width > 300)"
            )
            assert page.evaluate("document.images.length") >= 4
            assert path.stem not in ("run", "comparison") or NAME in page.inner_text("h1")
        assert not events


def test_figures_save_in_each_format_and_leave_the_backend(inventory_run, tmp_path):
    backend = matplotlib.rcParams._get("backend")
    figures = inventory_run.figures()
    assert {
        "bounds",
        "returns",
        "sizes",
        "policy-1",
        "first-states",
        "last-actions",
        "last-noise",
    } <= set(figures)
    assert figures["bounds"].axes[0].lines[0].get_ydata()[-1] == inventory_run.upper_bound
    for suffix, start in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        figures["bounds"].savefig(tmp_path / f"f.{suffix}")
        assert (tmp_path / f"f.{suffix}").read_bytes().startswith(start)
    assert matplotlib.rcParams._get("backend") == backend


def test_a_notebook_shows_the_rule_as_text():
    page = cgpo.certify(imitate(lambda x: x, {NAME: (0, 2)}), f"a = `{NAME}`")._repr_html_()
    assert "&lt;img" in page
    assert "<img" not in page
