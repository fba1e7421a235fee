"""Each step of the default estimator by itself."""

import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, close, picture, shake

from torchdeblur.blind.auto.confidence import crispness
from torchdeblur.blind.auto.evidence import Evidence
from torchdeblur.blind.auto.l0 import Alternation, L0Solver, Pace
from torchdeblur.blind.auto.light import Light
from torchdeblur.blind.auto.shapes import likeliest_shape, simplest
from torchdeblur.blind.auto.starts import haze, next_round
from torchdeblur.blind.auto.streaks import streaks
from torchdeblur.blind.auto.window import extent, window_for, within_reach
from torchdeblur.blind.kernel_step import flat_kernel, project
from torchdeblur.blind.pyramid import Level, recentred
from torchdeblur.camera.observation import observe
from torchdeblur.camera.region import best_region
from torchdeblur.core.kernels import resized_window
from torchdeblur.metrics import kernel_similarity
from torchdeblur.operators import Gradient, disk_kernel, motion_kernel
from torchdeblur.operators.fourier import transfer_function

ONE = torch.ones(1, 1, 1, 1)


def light(image):
    return Light.of(observe(image, None).calibrated(), ONE)


def blocks():
    return F.interpolate(torch.rand(1, 1, 6, 6).mul(3).floor() / 2, scale_factor=16)


def test_the_l0_step_turns_ramps_into_steps():
    sharp, kernel = blocks(), shake(9)[None, None]
    solver = L0Solver(light(blurred(sharp, kernel, 0.003)), kernel, 0 * ONE, 0)
    otf, contrast = transfer_function(kernel, solver.level.grid), solver.contrast
    edges, _ = solver.image_step(otf, solver.level.observed, 0.3 * contrast, contrast)
    found, true = solver.level.frame.crop(edges), Gradient()(sharp)[:, 0]
    assert (found != 0).float().mean() < 0.15
    assert F.cosine_similarity(found.flatten(), true.flatten(), 0) > 0.95


def test_the_kernel_step_finds_the_kernel_from_true_edges(monkeypatch):
    sharp, kernel = blocks(), flat_kernel(ONE, (9, 9))
    solver = L0Solver(light(blurred(sharp, shake(9), 0.003)), kernel, 0 * ONE, 0)
    edges = Level(sharp, None, (9, 9)).observed_gradient
    monkeypatch.setattr(solver, "image_step", lambda *_: (edges, solver.observed))
    state = Alternation(kernel, solver.observed)
    for number in range(3):
        state = solver.step(state, Pace(number, 3))
    assert kernel_similarity(state.kernel, shake(9)) > 0.95


def test_starts_that_run_in_parts_come_to_the_same(monkeypatch):
    kernels = torch.stack([shake(9, seed) for seed in range(3)])[:, None]
    images = blurred(picture(64, 64).expand(3, -1, -1, -1), shake(9), 0.003)
    solver = L0Solver(light(images), kernels, torch.tensor([0.0, 1, 0]).view(3, 1, 1, 1), 1)

    def stepped():
        state = solver.step(Alternation(kernels, solver.observed), Pace(0, 2))
        return solver.step(state, Pace(1, 2)).kernel

    together = stepped()
    monkeypatch.setattr("torchdeblur.core.cache.VALUES", 2 * solver.observed[0].numel())
    close(stepped(), together)


def test_the_evidence_prefers_the_true_kernel_and_gives_a_blob_nothing():
    kernels = torch.stack([shake(13, 1), shake(13, 2), flat_kernel(ONE, (13, 13))[0, 0]])[None]
    true, *others = Evidence(light(blurred(picture(128, 128), shake(13), 0.003)))(kernels)[0]
    assert true > max(others) + 0.03
    assert Evidence(light(picture(128, 128)))(kernels).max() < 0.01


def test_the_starts_come_to_the_kernel():
    whole, starts = light(blurred(picture(160, 160), shake(15), 0.003)), None
    for depth, side in (3, 11), (2, 15), (1, 19), (0, 23):
        starts = next_round(whole.reduced(depth), starts, side, depth, 8)
    assert kernel_similarity(starts.rivals.kernels[:, :1], shake(15)) > 0.85


@pytest.mark.parametrize("kernel", [motion_kernel(15, 9.0, 40.0), disk_kernel(15, 3.2)])
def test_a_line_and_a_disk_are_found_outright(kernel):
    evidence = Evidence(light(blurred(picture(160, 160), kernel, 0.002)))
    assert kernel_similarity(likeliest_shape(evidence, None, 15).kernels(15), kernel) > 0.98


def test_a_mist_around_a_kernel_is_seen_and_pruned():
    kernel = resized_window(shake(13)[None, None], (21, 21))
    misty = project(kernel + 0.004 * (torch.rand(21, 21) < 0.2))
    cleared, _ = simplest(misty, light(blurred(picture(160, 160), kernel, 0.002)), None)
    assert haze(misty) > 2 * haze(kernel)
    assert (cleared - kernel).abs().sum() < (misty - kernel).abs().sum() / 2


def test_a_lights_streak_is_a_start():
    scene = 0.3 * picture(140, 140)
    scene[..., 40, 90] = 60
    found = streaks(light(blurred(scene, shake(15), 0.003).clamp_max(1)), 23, 5).kernels
    assert kernel_similarity(found[:, :1], shake(15)) > 0.8


def test_the_window_follows_the_path_and_not_a_speck():
    kernel = motion_kernel(61, 20.0)[None, None]
    kernel[..., 2, 2] = 0.01
    assert extent(project(kernel)) == 21
    assert window_for(torch.tensor([3.0, 21.0, 400.0])).tolist() == [11, 37, 0]
    allowed = within_reach(project(kernel))[0, 0]
    assert (allowed[30, 14], allowed[2, 2]) == (1, 0)


def test_a_smaller_window_keeps_the_path_and_loses_a_far_speck():
    path = shake(9)[None, None]
    kernel = resized_window(path, [101, 101]).clone()
    kernel[..., 50, 98] = 0.02
    assert kernel_similarity(recentred(kernel / 1.02, (21, 21))[0, 0], path[0, 0]) > 0.99


def test_the_paper_of_a_page_bounds_it_and_nothing_bounds_a_photograph():
    page = torch.where(torch.rand(1, 1, 12, 12) < 0.15, 0.1, 0.8).kron(torch.ones(10, 10))
    found = light(blurred(page, shake(5), 0.01))
    assert found.ceiling < 1.1 * found.image.median()
    assert light(picture(120, 120)).ceiling > 1


def test_blur_along_one_direction_lowers_the_crispness():
    sharp = picture(160, 160)
    smeared = blurred(sharp, motion_kernel(9, 7.0, 90.0))
    assert crispness(light(smeared), 1) < crispness(light(sharp), 1) - 0.3


def test_the_region_is_where_edges_of_all_directions_are():
    image = torch.zeros(2, 1, 200, 300)
    image[..., ::16, :100] = 1
    image[0, :, 120:184, 200:264] = image[1, :, 8:72, 130:194] = picture(64, 64)[0]
    region = best_region(image, torch.ones_like(image), 80)(image)
    assert (region.sum((1, 2, 3)) > 0.9 * picture(64, 64).sum()).all()
