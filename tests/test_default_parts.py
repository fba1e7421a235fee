"""Each step of the default estimator by itself."""

import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, close, picture, shake

from torchdeblur.blind.auto import rounds
from torchdeblur.blind.auto.poses import Projection, entropy_gap, extent, middle, zoomed
from torchdeblur.blind.auto.starts import blob, clipped, shapes
from torchdeblur.blind.auto.streaks import streaks
from torchdeblur.blind.auto.tuning import Round
from torchdeblur.camera.observation import observe
from torchdeblur.camera.region import best_region
from torchdeblur.core.branches import branch
from torchdeblur.core.kernels import resized_window
from torchdeblur.core.resampling import cubic, taps
from torchdeblur.metrics import kernel_similarity
from torchdeblur.operators import disk_kernel, motion_kernel
from torchdeblur.regions.curve import bend_of
from torchdeblur.regions.luminance import GAMMAS, Luminance
from torchdeblur.regions.patches import Patches, differences, differences_adjoint
from torchdeblur.regions.score import Score

ONE = torch.ones(1)


def light(image):
    return Luminance.of(observe(image, None).stating(gamma=1.0).calibrated())


def patches(image, side=160, count=1):
    return Patches.of(light(image), ONE, side, 6, count).bent(0 * ONE)


def scores(image, kernels):
    kernels = torch.stack(kernels)[None, :, None]
    return Score(patches(image), kernels.shape[4])(kernels)[0, :, 0]


def test_at_a_pitch_of_one_a_patch_copies_its_pixels():
    image = picture(40, 48)
    own = patches(image, 64)
    close(own.light[0, 0, 0, 12:52, 8:56], image[0, 0], 1e-6)
    assert own.trust.sum() == own.trust[..., 12:52, 8:56].sum() == 40 * 48


def test_a_picture_gives_the_same_patches_on_any_canvas():
    small, large = light(picture(90, 70)), light(picture(120, 200, "gravel"))
    for count in 1, 3:
        alone = Patches.of(small, 1.7 * ONE, 32, 4, count)
        both = Patches.of(Luminance.joined([large, small]), torch.tensor([1, 1.7]), 32, 4, count)
        close(tuple(x[1:] for x in both), tuple(alone), 1e-5)


def test_one_patch_lies_where_edges_of_all_directions_are():
    image = torch.zeros(2, 1, 200, 300)
    image[..., ::16, :100] = 1
    image[0, :, 120:184, 200:264] = image[1, :, 8:72, 130:194] = picture(64, 64)[0]
    focus = light(image).focus(torch.full((2,), 100.0))
    close(focus, torch.tensor([[152.0, 232], [40, 162]]), 20)
    region = best_region(image, torch.ones_like(image), 80)(image)
    assert (region.sum((1, 2, 3)) > 0.9 * picture(64, 64).sum()).all()


def test_the_differences_and_the_projection_have_their_adjoints():
    image, gradient = torch.rand(2, 1, 9, 9), torch.rand(2, 2, 8, 8)
    close((differences(image) * gradient).sum(), (image * differences_adjoint(gradient)).sum())
    density, kernels = torch.rand(2, 3, 5, 9, 9).double(), torch.rand(2, 3, 4, 9, 9).double()
    projection = Projection(torch.rand(2, 2, 2).double() - 0.5, taps(5, density), 9)
    close((projection(density) * kernels).sum(), (density * projection.adjoint(kernels)).sum())


def test_the_cubic_copies_at_a_zoom_of_one_and_keeps_a_constant():
    close(cubic(7, 7, torch.ones(())), torch.eye(7), 1e-6)
    close(cubic(15, 9, torch.tensor(1.7), 0.3).sum(1), torch.ones(9), 1e-5)


def test_the_score_prefers_the_true_kernel_to_others_and_to_its_mirror_image():
    kernels = [shake(17, 1), shake(17, 1).flip(0, 1), shake(17, 2), blob(ONE, 17)[0, 0, 0]]
    true, mirrored, *others = scores(blurred(picture(160, 160), kernels[0], 0.003), kernels)
    assert true > mirrored + 0.02
    assert true > max(others) + 0.05
    assert scores(picture(160, 160), kernels).max() < 0.01


def test_each_region_has_its_own_score():
    image = blurred(picture(200, 200, "gravel"), shake(13), 0.003)
    image[..., :100, 100:] = picture(100, 100, "gravel")
    regions = Score(patches(image, 108, 2), 13)(shake(13)[None, None, None])[0, 0]
    assert (regions > 0).tolist() == [True, False, True, True]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gamma", GAMMAS)
def test_the_kernels_zeros_tell_the_curve_against_a_wrong_guess(gamma, seed):
    kernel, bend = shake(17, seed), GAMMAS.index(gamma)
    image = blurred(picture(256, 256) ** gamma, kernel, 0).clamp_min(0) ** (1 / gamma)
    image = image + 0.003 * torch.randn_like(image)
    own = Patches.of(Luminance.of(observe(image, None).calibrated()), ONE, 160, 1, 2)
    assert abs(bend_of(own, kernel[None, None], 1.0 - bend) - bend) < 0.35


@pytest.mark.parametrize("kernel", [motion_kernel(15, 9.0, 40.0), disk_kernel(15, 3.2)])
def test_a_line_and_a_disk_are_found_outright(kernel):
    usual = list(shapes(ONE, 15)[0, :, 0])
    best = scores(blurred(picture(160, 160), kernel, 0.002), usual).argmax()
    assert kernel_similarity(usual[best], kernel) > 0.95


def one_round():
    scene = F.interpolate(torch.rand(1, 1, 8, 8).mul(3).floor() / 2, scale_factor=12)
    starts = torch.cat([blob(ONE, 13), shake(13, 5)[None, None, None]], 1)
    bounds = torch.tensor([0.0, 9]).expand(1, 1, 1, 1, 2)
    own = patches(blurred(scene, shake(9), 0.003), 108)
    given = rounds.Given(own, bounds, 13 * ONE, 0 * ONE, starts, torch.zeros(1, 2), 0 * ONE, ())
    return rounds.run(Round(108, 13, 12, 2, 2), None, given)


def test_a_round_finds_a_kernel_from_a_blob():
    assert kernel_similarity(one_round().density[0, 0, 0], shake(9)) > 0.85


def test_a_round_that_is_cut_into_pieces_comes_to_the_same(monkeypatch):
    whole = one_round().density
    torch.manual_seed(0)
    monkeypatch.setattr("torchdeblur.core.cache.VALUES", 1)
    close(one_round().density, whole)


def test_a_lights_streak_is_a_start_and_a_wire_is_none():
    scene = 0.3 * picture(140, 140)
    lamp, wire = scene.clone(), scene.clone()
    lamp[..., 40, 90], wire[..., 40, :] = 200, 8
    (found, lit), (_, unlit) = (
        streaks(patches(blurred(x, shake(15), 0.003).clamp_max(1)), 23, 1) for x in (lamp, wire)
    )
    assert kernel_similarity(found[0, 0, 0], shake(15)) > 0.75
    assert (lit, unlit) == (1, 0)


def test_clipping_takes_a_spike_off_a_path():
    path = shake(15)[None, None, None]
    spiked = 0.7 * path + 0.3 * (path == path.max())
    assert entropy_gap(clipped(spiked)) < entropy_gap(spiked) / 2


def test_the_window_follows_the_path_and_not_a_far_speck():
    density = resized_window(shake(9), [101, 101]).roll(-7, 1)[None, None, None].clone()
    density[..., 50, 98] = 0.03
    density /= 1.03
    assert extent(density) < 20
    found = zoomed(density, ONE, middle(density), 21)
    assert kernel_similarity(found[0, 0, 0], shake(9)) > 0.99


def test_each_image_takes_its_own_branch_whether_or_not_values_can_be_read(monkeypatch):
    condition, rows = torch.tensor([False, True, True, False]), torch.arange(4.0)[:, None]
    expected = torch.tensor([[0.0, 0, 0], [0, 2, 0], [0, 4, 0], [3, 3, 3]])
    ways = (lambda x: 2 * x), (lambda x: x.expand(-1, 3))
    assert torch.equal(branch(condition, *ways, rows), expected)
    monkeypatch.setattr("torchdeblur.core.branches.readable", lambda _: False)
    assert torch.equal(branch(condition, *ways, rows), expected)
