"""Operators combine as matrices do, and every method obeys its laws under the result."""

import pytest
import torch
from scenes import blurred, close, every_method, lopsided, picture, psnr, shake

import torchdeblur as td
from torchdeblur.nonblind import METHODS
from torchdeblur.operators import Blur, Diagonal, Downsample, Operator, Stack, dot_test

SHAPE = 12, 14


class Binning(Operator):
    input_shape = SHAPE

    def forward(self, x):
        return torch.nn.functional.avg_pool2d(x, 2)


def blur(seed=0, shape=SHAPE, boundary="circular"):
    return Blur(lopsided(seed=seed), shape, boundary)


def dense(operator):
    return operator(torch.eye(12 * 14, dtype=torch.float64).view(-1, 1, *SHAPE)).flatten(1).T


def posed(kind, shape=SHAPE):
    if kind == "composed":
        return (
            Downsample(2) @ blur(0, shape, "reflect") @ Blur(torch.ones(2, 2) / 4, shape, "reflect")
        )
    return Stack([Blur(shake(5, 2), shape, "reflect"), blur(1, shape, "reflect")])


every_kind = pytest.mark.parametrize("kind", ["composed", "stacked"])


def test_the_algebra_is_that_of_the_matrices():
    first, second, weights = blur(0), blur(1, boundary="zeros"), Diagonal(torch.rand(SHAPE))
    a, b, w = map(dense, (first, second, weights))
    close(dense(weights @ (2 * first - second.T / 4)), w @ (2 * a - b.T / 4), 1e-6)
    close(dense(Downsample(2) @ first), a.view(*SHAPE, -1)[::2, ::2].flatten(0, 1), 1e-9)
    close(dense(Binning().T @ Binning()), dense(Binning()).T @ dense(Binning()), 1e-9)


@pytest.mark.parametrize(
    "operator",
    [
        posed("composed"),
        posed("stacked"),
        Binning() @ blur(),
        blur() + blur(1).T,
        Downsample((3, 4), SHAPE),
    ],
)
def test_adjoints_are_exact(operator):
    assert (dot_test(operator, torch.rand(2, 3, *SHAPE, dtype=torch.float64)) < 1e-12).all()


def test_frames_of_different_windows_share_one_margin():
    stack = Stack([Blur(shake(5), SHAPE), Blur(lopsided(2, 8), SHAPE)])
    scene = torch.rand(1, 1, *stack.input_shape, dtype=torch.float64)
    assert dot_test(stack, scene) < 1e-12
    assert td.deconvolve(stack(scene), stack, "tv", iterations=2).shape == (1, 1, *SHAPE)


@every_method
@every_kind
def test_every_method_gains_under_any_operator(method, kind):
    sharp, operator = picture(40, 48), posed(kind, (40, 48))
    data = operator(sharp)
    data = data + 0.002 * torch.randn_like(data)
    assert (
        psnr(td.deconvolve(data, operator, method), sharp) > psnr(operator.start(data), sharp) + 1
    )


@pytest.mark.parametrize("method", ["mem", "wiener", "tv", "rl"])
def test_a_method_keeps_up_with_interpolation_where_pixels_are_hardly_seen(method):
    sharp, holes = picture(40, 48), Diagonal(torch.rand(40, 48) < 0.6)
    for operator, leeway in (Downsample(2) @ blur(0, (40, 48), "reflect"), 0), (holes, 2):
        restored = td.deconvolve(data := operator(sharp), operator, method)
        assert psnr(restored, sharp) > psnr(operator.start(data), sharp) - leeway


@every_method
@every_kind
def test_neither_the_batch_nor_the_scale_matters(method, kind):
    operator = posed(kind)
    scenes = torch.cat([picture(*SHAPE), 1e6 * picture(*SHAPE, "coins")]).double()
    layer = METHODS[method](iterations=3)
    together = layer(operator(scenes), operator)
    close(together[1:] / 1e6, layer(operator(scenes[1:] / 1e6), operator), 1e-4)


@every_method
@every_kind
def test_gradients_reach_the_data_and_the_operator(method, kind):
    count = {} if METHODS[method].converges else {"iterations": 2}
    count |= {"fidelity": 100.0} if method == "mem" else {}

    def operator(kernel):
        first = Blur(kernel, (8, 10), "reflect")
        return Downsample(2) @ first if kind == "composed" else Stack([first, first.T])

    kernel = (lopsided(2, 3) + 0.05).double().requires_grad_()
    data = operator(kernel)(picture(8, 10).double()).detach()
    data = (data + 0.02 * torch.randn_like(data)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, k: td.deconvolve(y, operator(k), method, **count), (data, kernel), fast_mode=True
    )


def test_a_circulant_operator_gives_what_its_kernel_gives():
    data = blur()(picture(*SHAPE)).double()
    for layer in td.Wiener(weight=0.01), td.TV(weight=0.01, iterations=400):
        close(layer(data, 0.5 * blur() + 0.5 * blur()), layer(data, blur()), 2e-3)


def test_a_subclass_of_blur_is_honoured():
    class Dimmed(Blur):
        def forward(self, x):
            return super().forward(x) / 2

        def adjoint(self, y):
            return super().adjoint(y) / 2

    sharp, operator = picture(), Dimmed(lopsided(), (40, 48), "circular")
    assert psnr(td.deconvolve(operator(sharp), operator, "tv"), sharp) > 25


def test_deepinv_and_our_operators_take_each_other():
    deepinv = pytest.importorskip("deepinv")
    sharp = picture(32, 32)
    physics = deepinv.physics.Downsampling((1, 32, 32), "bicubic", 2)
    assert psnr(td.deconvolve(physics.A(sharp), physics, "tv", weight=1e-4), sharp) > 22
    ours = Blur(lopsided(), (32, 32), "circular")
    solver = deepinv.optim.HQS(
        deepinv.optim.L2(), deepinv.optim.Tikhonov(), lambda_reg=1e-3, stepsize=100.0
    )
    assert psnr(solver(ours(sharp), ours.to_deepinv()), sharp) > psnr(ours(sharp), sharp) + 3


@pytest.mark.parametrize("kept", [0.3, 0.5, 0.9])
def test_scattered_holes_do_not_mislead_the_default(kept):
    sharp, mask = picture(96, 96, "astronaut"), torch.rand(96, 96) < kept
    image = blurred(sharp, shake(9), 0.01) * mask
    auto, plain = (
        psnr(td.deconvolve(image, shake(9), m, mask=mask), sharp) for m in ("auto", "tv")
    )
    assert auto > plain


def test_a_burst_gives_one_picture_that_beats_each_frame():
    scene = picture(170, 170)
    frames = torch.cat(
        [blurred(scene, shake(13, n), 0.01)[..., 2 * n :, n:][..., :160, :160] for n in range(3)]
    )
    result = td.deblur(frames, burst=True)
    assert (result.image.shape, len(result.kernel)) == ((1, 1, 160, 160), 3)
    errors = [
        td.metrics.aligned_mse(x, scene[0, :, 2:162, 1:161])
        for x in (result.image[0], *td.deblur(frames).image)
    ]
    assert errors[0] < min(errors[1:])
    with pytest.raises(ValueError, match="at least two"):
        td.deblur(frames[:1], burst=True)
