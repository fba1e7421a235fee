"""The manual's examples run, and its API page names what the package offers."""

import re
import shlex
from pathlib import Path

import pytest
import torch
from PIL import Image

import torchdeblur as td
from torchdeblur.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def edges(image):
    return torch.as_tensor(image).float().diff(dim=1).square().mean()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_sharpen(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The sample's middle takes a third of the time.
    (tmp_path / "samples").mkdir()
    sample = Image.open(ROOT / "samples/coffee.png")
    left, top = ((n - 256) // 2 for n in sample.size)
    sample.crop((left, top, left + 256, top + 256)).save(tmp_path / "samples/coffee.png")
    names, text = {}, page.read_text(encoding="utf-8")
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for arguments in re.findall(
            r"(?:^|bin/)torchdeblur (.*)", code * (language == "sh"), re.MULTILINE
        ):
            assert main(shlex.split(arguments)) == 0
    if {"sharp", "blurred", "restored"} <= names.keys():
        sharp, blurred, restored = (
            torch.as_tensor(names[n]).float() for n in ("sharp", "blurred", "restored")
        )
        assert (restored - sharp).norm() < (blurred - sharp).norm()
    if {"shaken", "result"} <= names.keys():
        assert edges(names["result"].image) > 2 * edges(names["shaken"])
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_the_citation_file_has_the_version():
    assert f"\nversion: {td.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_api_page_names_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = td, td.operators, td.terms, td.metrics, td.files, td.transforms, td.datasets, td.psf
    modules += td.benchmark, td.barcodes
    assert [name for m in modules for name in m.__all__ if not re.search(rf"`{name}\b", text)] == []
