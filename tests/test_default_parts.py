"""Each step of the default estimator by itself."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, picture, shake

import torchdeblur as td
from torchdeblur.blind.auto.confidence import crispness, judged
from torchdeblur.blind.auto.evidence import evidence
from torchdeblur.blind.auto.l0 import L0Solver
from torchdeblur.blind.auto.starts import multi_start
from torchdeblur.blind.auto.window import fitting_window, windows_for
from torchdeblur.blind.kernel_step import flat_kernel, point_kernel
from torchdeblur.blind.pyramid import Level
from torchdeblur.camera.observation import observe
from torchdeblur.metrics import kernel_similarity
from torchdeblur.solvers.driver import Loop, iterate

NOISE = torch.full((1, 1, 1, 1), 0.003)


def blocks():
    return F.interpolate(torch.rand(1, 1, 6, 6).mul(3).floor() / 2, scale_factor=16)


def solver_for(image, size):
    return L0Solver(Level(image, None, (size, size)), NOISE, 0 * NOISE, NOISE + torch.inf)


def test_the_l0_step_turns_ramps_into_steps():
    sharp, kernel = blocks(), shake(9)[None, None]
    solver = solver_for(blurred(sharp, kernel, 0.003), 9)
    edges, _ = solver.image_step(kernel, solver.level.observed, 0.3 * solver.contrast)
    found, true = solver.level.frame.crop(edges), td.operators.Gradient()(sharp)[:, 0]
    assert (found != 0).float().mean() < 0.15
    assert F.cosine_similarity(found.flatten(), true.flatten(), 0) > 0.95


def test_the_kernel_step_finds_the_kernel_from_true_edges():
    sharp = blocks()
    solver = solver_for(blurred(sharp, shake(9), 0.003), 9)
    edges, kernel = Level(sharp, None, (9, 9)).observed_gradient, flat_kernel(sharp, (9, 9))
    assert kernel_similarity(solver.kernel_step(edges, kernel), shake(9)) > 0.95


def test_the_evidence_prefers_the_true_kernel():
    image = blurred(picture(128, 128), shake(13), 0.003)
    true, other = (evidence(image, NOISE, shake(13, seed)[None, None]) for seed in (1, 2))
    assert true > max(other, 0.1)
    assert evidence(picture(128, 128), NOISE, shake(13)[None, None]) < 0


def test_the_starts_come_to_the_kernel():
    view = observe(blurred(picture(128, 128), shake(11), 0.003), None)
    view = replace(view, measured=view.measured._replace(highest=NOISE + torch.inf))
    assert (
        kernel_similarity(multi_start(view, (15, 15), Loop(10), iterate).kernel, shake(11)) > 0.85
    )


@pytest.mark.parametrize(("length", "side"), [(3, 31), (9, 59), (25, 111)])
def test_the_window_grows_with_the_blur(length, side):
    kernel = td.operators.motion_kernel(27, length - 1)[None, None]
    assert fitting_window(kernel, 4, windows_for((500, 500))) == side


def test_the_confidence_tells_a_right_kernel_from_a_wrong_one_and_from_none():
    sharp = picture(160, 160)
    view, report = observe(blurred(sharp, shake(15), 0.003), None), None
    right, wrong = (judged(td.Fit(shake(15, n)[None, None], report), view) for n in (1, 4))
    assert right.confidence > 0.5 > wrong.confidence
    assert crispness(observe(sharp, None)) > 1.5 * crispness(view)
    kept = judged(td.Fit(flat_kernel(sharp, (5, 5)), report), observe(sharp, None))
    assert torch.equal(kept.kernel, point_kernel(sharp, (5, 5)))
