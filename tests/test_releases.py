"""Programs written against a release keep working, and what was stored with it still opens."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import releases
import torch
from scenes import close

import torchdeblur as td

FOLDERS = sorted((Path(__file__).parent / "released").iterdir())
every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@cache
def tensors(folder):
    return torch.load(folder / "tensors.pt")


@cache
def pickles(folder):
    return torch.load(folder / "pickles.pt", weights_only=False)


@every_release
def test_names_arguments_and_flags_remain(folder):
    then, now = json.loads((folder / "interface.json").read_text()), releases.interface()
    assert set(then["flags"]) <= set(now["flags"])
    for name, old in then["names"].items():
        new = now["names"][name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["named"]) <= set(new["named"]), name


@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(f, n, id=f"{f.name}-{n}") for f in FOLDERS for n in tensors(f)["states"]],
)
def test_a_stored_module_gives_its_result(folder, name):
    saved, fresh = tensors(folder), releases.modules()[name]
    fresh.load_state_dict(saved["states"][name])
    pickled, loaded = (
        releases.run(module, saved["image"], saved["kernel"])
        for module in (pickles(folder)["modules"][name], fresh)
    )
    close(pickled, loaded, 1e-6)
    # The defaults are free to improve.
    close(pickled, saved["results"][name], torch.inf if name.startswith("auto") else 1e-3)


@every_release
def test_stored_results_open(folder):
    deblurred, solution, estimate = pickles(folder)["returned"]
    assert deblurred.image.shape == solution.image.shape == tensors(folder)["image"].shape
    assert estimate.kernel.shape == (1, 1, 5, 5)
    assert all("kernel=" in repr(result) for result in (deblurred, estimate))


@every_release
def test_pickles_open_before_anything_is_imported(folder):
    script = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    subprocess.run([sys.executable, "-c", script, folder / "pickles.pt"], check=True)


@every_release
def test_stored_files_open(folder):
    for suffix in releases.KERNEL_FORMATS:
        kernel = td.files.read_kernel(folder / f"kernel.{suffix}")
        close(torch.from_numpy(kernel).float(), tensors(folder)["kernel"], 1e-7)
    mixture = td.terms.GaussianMixture.load(folder / "mixture.npz")
    close(mixture.state_dict(), pickles(folder)["modules"]["epll"].prior.state_dict(), 0)
