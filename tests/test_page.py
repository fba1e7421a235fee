"""The report page, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright
from scenes import picture
from test_files import noise

from torchdeblur.cli import main
from torchdeblur.files import write_image
from torchdeblur.sheet import telling_square

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
ODD_NAME = "<img src=x onerror=document.title=1> #?%&'\".png"
FLAGS = ["in", "-o", "out", "--report", "out/index.html", "--method", "rl"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_shows_the_doubtful_first_and_its_slider_slides():
    write_image(f"in/{ODD_NAME}", (255 * picture(64, 64)[0, 0]).byte().numpy())
    assert main([*FLAGS, "--psf", "gaussian:2"]) == 0
    write_image("in/flat.png", np.full((64, 64), 90, "u1"))
    Path("in/z.png").touch()
    assert main(FLAGS) == 1
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=BROWSER, args=QUIET).new_page()
        page.goto(Path("out/index.html").resolve().as_uri())
        assert page.locator("h2").all_inner_texts() == ["in/z.png", "in/flat.png", f"in/{ODD_NAME}"]
        assert page.locator(".verdict").first.inner_text() == "failed"
        assert page.title() == "torchdeblur report"
        pair, views = page.locator("article").last.locator(".pair").first, []
        for x in 5, pair.bounding_box()["width"] - 5:
            pair.click(position={"x": x, "y": 20})
            views.append(pair.locator("img").last.evaluate("i => getComputedStyle(i).clipPath"))
        assert views == ["inset(0px 100% 0px 0px)", "inset(0px 0% 0px 0px)"]
        page.wait_for_function("[...document.images].every(i => i.naturalWidth)")
        assert page.locator(".kernel img").count() == 2


def test_earlier_results_join_the_page_and_a_strangers_page_is_kept(capsys):
    write_image("in/a.png", noise((20, 24), "u1"))
    assert main(["in", "-o", "out", "--psf", "gaussian:1"]) == 0
    Path("out/index.html").write_text("mine")
    assert main(FLAGS) == 1
    assert "--overwrite" in capsys.readouterr().err
    for _ in range(2):
        assert main(["in", "-o", "out", "--report", "in/index.html", "--psf", "gaussian:1"]) == 0
    assert Path("in/index.html").read_text().count("kept from an earlier run") == 1
    assert [path.name for path in Path("out").rglob("*.png")] == ["a.png"]


@pytest.mark.parametrize("place", [(100, 100), (57, 141)])
def test_the_detail_has_a_lone_star_in_its_middle(place):
    sky = Image.new("L", (200, 200))
    sky.putpixel(place, 255)
    box = np.array(telling_square(sky, sky, 50))
    assert abs((box[:2] + box[2:]) / 2 - place).max() <= 4


def test_the_detail_shows_what_has_changed():
    before = Image.new("L", (200, 200))
    before.putpixel((40, 40), 255)
    (after := before.copy()).putpixel((150, 120), 100)
    assert (
        abs(np.reshape(telling_square(before, after, 50), (2, 2)).mean(0) - (150, 120)).max() <= 4
    )
