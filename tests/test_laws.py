"""What every non-blind method obeys."""

import pytest
import torch
from scenes import BOUNDARIES, blurred, close, every_method, lopsided, picture, psnr, shake

import torchdeblur as td
from torchdeblur.core.options import options_of
from torchdeblur.nonblind import METHODS


def strength(method):
    """The name and a fair value of the setting that balances data and prior, if there is one."""
    options = options_of(METHODS[method])
    return {
        name: value for name, value in [("weight", 0.01), ("fidelity", 300.0)] if name in options
    }


@every_method
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_defaults_sharpen(method, boundary):
    sharp, kernel = picture(64, 72), shake()
    image = blurred(sharp, kernel, 0.003, "reflect" if boundary == "unknown" else boundary)
    assert (
        psnr(td.deconvolve(image, kernel, method, boundary=boundary), sharp)
        > psnr(image, sharp) + 2
    )


@every_method
def test_an_image_does_not_notice_its_batch(method):
    kernels = torch.stack([lopsided(5, 6, seed) for seed in range(3)])[:, None].double()
    kernels[1, :, 0] = kernels[1, :, -1] = 0
    images = blurred(picture(20, 24, "astronaut").double(), kernels, 0.01)
    images[2] *= 50
    settings = {k: v * torch.tensor([1.0, 2.0, 0.5]) for k, v in strength(method).items()}
    together = td.deconvolve(images, kernels, method, **settings)
    for index in range(3):
        own = {name: values[index] for name, values in settings.items()}
        close(td.deconvolve(images[index], kernels[index, 0], method, **own), together[index], 1e-6)


@every_method
def test_chunks_of_a_batch_give_the_same_result(method, monkeypatch):
    images = torch.rand(3, 1, 12, 14, dtype=torch.float64)
    settings = {k: v * torch.tensor([1.0, 2.0, 0.5]) for k, v in strength(method).items()}
    layer = METHODS[method](iterations=3, **settings)
    whole = layer(images, lopsided())
    monkeypatch.setattr("torchdeblur.core.cache.VALUES", 400)
    close(layer(images, lopsided()), whole, 1e-8)


@every_method
def test_a_diverging_neighbour_is_reported_and_harms_no_other(method):
    images = blurred(picture(), lopsided()).repeat(2, 1, 1, 1)
    layer = METHODS[method](iterations=6, data_range=torch.tensor([1.0, 1e-38]))
    solution = layer.solve(images, lopsided())
    assert solution.status[0] != td.Status.DIVERGED
    assert solution.status[1] == td.Status.DIVERGED
    close(
        solution.image[0],
        METHODS[method](iterations=6, data_range=1.0)(images[0], lopsided()),
        1e-3,
    )
    with pytest.warns(RuntimeWarning, match="diverged on image 1"):
        layer(images, lopsided())


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_does_not_matter(method, scale):
    image = blurred(picture(), lopsided(), 0.01)
    expected = td.deconvolve(image, lopsided(), method)
    assert psnr(td.deconvolve(image * scale, lopsided(), method) / scale, expected) > 60


@every_method
def test_gradients_agree_with_finite_differences(method):
    image = blurred(picture(9, 10), lopsided(2, 3), 0.02).double().requires_grad_()
    kernel = (lopsided(2, 3) + 0.05).double().requires_grad_()
    settings = {
        k: torch.tensor(v, dtype=torch.float64, requires_grad=True)
        for k, v in strength(method).items()
    }
    count = {} if METHODS[method].converges else {"iterations": 3}

    def restore(image, kernel, *values):
        return td.deconvolve(
            image, kernel, method, **dict(zip(settings, values, strict=True)), **count
        )

    assert torch.autograd.gradcheck(restore, (image, kernel, *settings.values()), fast_mode=True)


@every_method
@pytest.mark.parametrize("case", ["square", "flat", "black", "negative"])
def test_image_and_gradients_stay_finite(method, case):
    image = torch.full((16, 18), {"flat": 0.5, "negative": -1e-8}.get(case, 0.0))
    if case == "square":
        image[6:10, 6:10] = 1
    kernel = lopsided().requires_grad_()
    result = td.deconvolve(image.requires_grad_(), kernel, method)
    result.square().sum().backward()
    assert all(x.isfinite().all() for x in (result, image.grad, kernel.grad))


@every_method
def test_a_call_leaves_no_trace_and_repeats(method, capfd):
    image, kernel, mask = picture(), lopsided() * 3, torch.rand(40, 48) > 0.1
    copies, random_state = [x.clone() for x in (image, kernel, mask)], torch.get_rng_state()
    first, second = (td.deconvolve(image, kernel, method, mask=mask, iterations=4) for _ in "12")
    assert torch.equal(first, second)
    assert all(map(torch.equal, copies, (image, kernel, mask)))
    assert torch.equal(random_state, torch.get_rng_state())
    assert capfd.readouterr() == ("", "")


@every_method
def test_the_callback_sees_each_step_in_the_callers_form(method):
    image, seen = 200 * picture()[0, 0], []
    layer = METHODS[method](iterations=3, tolerance=0)
    solution = layer.solve(image, lopsided(), callback=lambda *step: seen.append(step))
    assert [done for done, _ in seen] == [1, 2, 3]
    assert solution.iterations.tolist() == [3]
    close(seen[-1][1], solution.image, 1e-2)
