"""`deblur` is one batched program: as a GPU would run it, on pictures that reach all its parts."""

from dataclasses import replace
from functools import cache

import camera
import numpy as np
import operations
import pytest
import torch
from scenes import blurred, close, elsewhere, picture, recent_torch, shake
from test_devices import UNPORTABLE, Census
from torch._subclasses.fake_tensor import FakeTensorMode

import torchdeblur as td
from torchdeblur.blind.auto import course, density_step, rounds, search, single
from torchdeblur.blind.auto.tuning import TUNING, Round
from torchdeblur.cli import main
from torchdeblur.operators import SpaceVariantBlur

QUICK = td.AutoEstimator(iterations=2)


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    monkeypatch.setenv("TORCHDEBLUR_CHUNKS", "0")


@cache
def photograph():
    """With roll and lights, so that it gets a field and the network."""
    trial = camera.Trial(camera.CURVE | {"roll": 0.7, "shake": 14, "lights": 1})
    return trial.shoot(picture(264, 280, "astronaut"), seed=3)[0]


def small(count):
    sharp = picture(140, 150)
    return torch.cat([blurred(sharp, shake(11, seed), 0.003) for seed in range(count)])


class Portability(Census):
    """Also notes the complex factorisations that an Apple GPU lacks."""

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        assert not ("cholesky" in operation.__name__ and arguments[0].is_complex())
        return super().__torch_dispatch__(operation, types, arguments, named)


def test_a_photograph_takes_few_launches_and_only_what_every_device_has():
    image, results = photograph(), []
    with elsewhere(), Portability() as census:
        launches, reads = operations.counted(lambda: results.append(td.deblur(image)))
    assert results[0].field is not None
    assert launches < 36_000
    assert reads < 50
    assert census.operations["convolution.default"]
    assert not census.types & {torch.float64, torch.complex128}
    assert not [name for name in census.operations if any(part in name for part in UNPORTABLE)]


def test_a_batch_takes_the_launches_of_one_image():
    one, four = (operations.counted(lambda n=n: QUICK(small(n)))[0] for n in (1, 4))
    assert four < 1.3 * one


def test_pictures_of_different_sizes_share_the_batch_and_do_not_notice_it(monkeypatch):
    sizes, batches, run = [(140, 150), (180, 130), (135, 160)], [], rounds.run
    images = [blurred(picture(*size), shake(11), 0.003)[0].double() for size in sizes]
    alone = [td.estimate_kernel(image, method=QUICK) for image in images]
    monkeypatch.setattr(rounds, "run", lambda *a: batches.append(len(a[2].limit)) or run(*a))
    close(td.estimate_kernel(images, method=QUICK), alone, 1e-6)
    assert set(batches) == {3}


def test_cutting_for_the_cache_changes_nothing(monkeypatch):
    field = SpaceVariantBlur(td.operators.shake_kernel(9, batch=12).view(3, 4, 9, 9), (150, 140))
    image = picture(150, 140, "astronaut")
    whole = td.deconvolve(image, field)
    monkeypatch.setenv("TORCHDEBLUR_CHUNKS", "1")
    monkeypatch.setattr("torchdeblur.core.cache.VALUES", 2000)
    close(td.deconvolve(image, field), whole, 1e-3)


def test_compiled_code_which_reads_no_value_comes_to_the_same(monkeypatch):
    images = photograph()[..., :200, :208]
    estimator = td.AutoEstimator(iterations=1, kernel_size=21)

    def both():
        kernels = estimator(images)
        return kernels, td.Auto()(images[:1, :, :130, :130], shake(15))

    eager = both()
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    close(both(), eager, 1e-3)


@recent_torch
def test_roll_lights_a_field_and_the_network_run_on_fake_cuda(monkeypatch):
    # The rounds that are left out differ from these only in their sizes, and the steps not at all.
    short = replace(TUNING, small=TUNING.small[::3], finish=TUNING.finish[:1], descents=(2, 2))
    for module in search, single, density_step:
        monkeypatch.setattr(module, "TUNING", short)
    monkeypatch.setattr(Round, "stages", 2)
    monkeypatch.setattr(Round, "polished", property(lambda plan: plan.depth == 0))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        image, field = (
            torch.empty(2, 3, 200, 208, device="cuda"),
            torch.empty(3, 3, 9, 9, device="cuda"),
        )
        assert td.AutoEstimator(iterations=1)(image).is_cuda
        assert td.Learned(iterations=1)(image, SpaceVariantBlur(field, (200, 208))).is_cuda


def test_the_stretches_that_a_graph_replays_neither_read_nor_upload(monkeypatch):
    seen = []

    def replayed(_, work, state):
        with Census() as census:
            result = work(state)
        names = {name.split(".")[0] for name in census.operations}
        seen.append(names & {*operations.READS, "lift_fresh"})
        return result

    monkeypatch.setattr(course, "replayed", replayed)
    td.AutoEstimator(iterations=1)(photograph())
    assert len(seen) >= 7
    assert not any(seen)


def test_the_command_batches_a_folder_of_mixed_sizes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    images = [blurred(picture(70 + 9 * n, 90), shake(7), 0.003)[0, 0].double() for n in range(3)]
    for number, image in enumerate(images):
        np.save(f"in/{number}.npy", image.numpy())
    batches, run = [], rounds.run
    monkeypatch.setattr(rounds, "run", lambda *a: batches.append(len(a[2].limit)) or run(*a))
    assert main(["in", "-o", "out", "--device", "cpu", "--estimator-option", "iterations=2"]) == 0
    assert max(batches) == 3
    for number, image in enumerate(images):
        close(np.load(f"out/{number}.npy"), td.deblur(image.numpy(), estimator=QUICK).image, 1e-5)


def test_a_file_that_fails_while_the_next_batch_runs_is_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchdeblur.command.tasks._LOAD_FILES", 1)
    (tmp_path / "in").mkdir()
    for number in range(3):
        np.save(f"in/{number}.npy", picture()[0, 0].numpy())
    (tmp_path / "out/1.npy").mkdir(parents=True)
    assert main(["in", "-o", "out", "--psf", "gaussian:1", "--method", "rl", "--overwrite"]) == 1
    assert "1 of 3 files failed" in capsys.readouterr().err
    assert [(tmp_path / f"out/{n}.npy").is_file() for n in range(3)] == [True, False, True]
