"""The manual against the product."""

import re
from pathlib import Path

import pytest

from unrollkit.config import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_api_page_runs_and_deblurring_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S):
        exec(snippet, names)
    uk, blur, block = names["uk"], names["blur"], names["block"]
    assert (names["x"] - block).norm() < 0.3 * block.norm()
    assert names["deblurring"].metrics["fit_error_volume"] < 0.01
    assert (
        names["deblurring"].psnr > uk.train("smoke-cbct", physics=blur, method="least_squares").psnr
    )
    sharpened = uk.load(names["deblurring"].model_path).reconstruct(blur.A(block), blur)
    assert (sharpened - block).norm() < 0.7 * (blur.A(block) - block).norm()
    volumes = [block[0].roll(shift, 3) for shift in range(3)]
    own = uk.train("smoke-cbct", physics=blur, volumes=volumes, steps=3)
    assert sorted(sum(own.split.values(), [])) == ["volume00", "volume01", "volume02"]


def test_the_settings_page_has_every_setting_and_no_other():
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/settings.md").read_text(), re.M)
    named = {name for cell in cells for name in re.findall(r"`([\w.]+)`", cell)}
    assert named == set(Settings().flat())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
