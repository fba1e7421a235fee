"""What was stored with a release still opens."""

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
    if not getattr(pickles(folder)["modules"][name], "stored_gamma", None):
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
    for path in folder.glob("field.npz"):
        close(torch.from_numpy(td.files.read_field(path)[0][1, 2]), tensors(folder)["kernel"], 0)
    mixture = td.terms.GaussianMixture.load(folder / "mixture.npz")
    close(mixture.state_dict(), pickles(folder)["modules"]["epll"].prior.state_dict(), 0)


def test_a_module_that_was_pickled_with_srgb_keeps_its_curve():
    folder = Path(__file__).parent / "released/8e3d14c"
    saved, modules = tensors(folder), pickles(folder)["modules"]
    for name, given in ("auto", saved["kernel"]), ("auto-estimator", None):
        (fresh := releases.modules()[name]).load_state_dict(saved["states"][name])
        call, stated = td.estimate_kernel if given is None else td.deconvolve, td.Camera(gamma=2.2)
        expected = call(saved["image"], given, fresh, camera=stated)
        close(call(saved["image"], given, modules[name]), expected, 1e-6)
