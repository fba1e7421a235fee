"""MEM's dual as a module, and its gradient by autograd."""

import pytest
import torch
from scenes import blurred, close, lopsided, picture

import torchdeblur as td
from torchdeblur.nonblind.entropy import Entropy
from torchdeblur.operators import Blur
from torchdeblur.solvers.driver import Loop
from torchdeblur.terms.priors import PRIORS

every_prior = pytest.mark.parametrize("prior", list(PRIORS))


def problem(prior, dtype=torch.float64, **options):
    image = blurred(picture(12, 14), lopsided(), 0.01).to(dtype).repeat(2, 1, 1, 1)
    blur = Blur(lopsided().to(dtype), (12, 14))
    return Entropy(image, blur, prior, torch.tensor(50.0, dtype=dtype), **options)


@every_prior
@pytest.mark.parametrize("size", [0, 1e-20, 1e-4, 0.5, 30, 1e6])
def test_autograd_agrees_with_the_closed_form_near_zero_and_far_from_it(prior, size):
    dual = problem(prior, torch.float32, mask=torch.rand(1, 1, 12, 14))
    signs = (-1,) if prior == "exponential" else (-1, 1)
    for at in (sign * size * (1 + torch.rand(2, 1, 12, 14)) for sign in signs):
        closed = dual.closed_gradient(at)
        assert dual(at).isfinite().all()
        close(dual.gradient(at), closed, 2e-5 * max(float(closed.abs().max()), 1))


def test_only_the_image_outside_the_domain_loses_its_gradient():
    at = torch.tensor([1.0, 1e3]).view(2, 1, 1, 1).expand(2, 1, 12, 14).double()
    inside, outside = problem("exponential").gradient(at)
    assert inside.isfinite().all()
    assert outside.isnan().all()


@every_prior
def test_lbfgs_reads_only_the_log_mgf(prior, monkeypatch):
    dual, loop = problem(prior), Loop(300, 1e-14)
    expected = dual.image(dual.by_newton(loop)[0])
    with monkeypatch.context() as patch:
        patch.setattr(PRIORS[prior], "mean", None)
        found, _ = dual.by_lbfgs(loop)
    close(dual.image(found), expected, 1e-4)


def test_an_optimiser_of_torch_finds_what_mem_does():
    image = blurred(picture(12, 14), lopsided(), 0.01).double()
    blur = Blur(lopsided().double(), (12, 14))
    dual, at = td.MEMDual(image, blur, fidelity=100), torch.zeros_like(image, requires_grad=True)
    optimiser = torch.optim.LBFGS([at], max_iter=200, line_search_fn="strong_wolfe")

    def objective():
        optimiser.zero_grad()
        (value := dual(at)).backward()
        return value

    optimiser.step(objective)
    close(blur.visible(dual.image(at.detach())), td.MEM(fidelity=100)(image, blur.kernel), 1e-3)


@pytest.mark.parametrize("options", [{"implicit": False}, {"implicit": False, "checkpoint": True}])
def test_gradients_pass_through_lbfgs_however_they_are_taken(options):
    def gradient(**options):
        image = blurred(picture(12, 14), lopsided(), 0.01).double().requires_grad_()
        layer = td.MEM(solver="lbfgs", fidelity=20, tolerance=1e-14, **options)
        return torch.autograd.grad(layer(image, lopsided()).square().sum(), image)[0]

    close(gradient(**options), gradient(), 1e-2)


@every_prior
def test_the_gradient_follows_the_module_to_another_device(prior):
    assert problem(prior).to("meta").gradient(torch.zeros(2, 1, 12, 14, device="meta")).is_meta


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="operator"):
        td.MEMDual(torch.rand(1, 1, 8, 8), lopsided())
    with pytest.raises(TypeError, match="B, C, H, W"):
        td.MEMDual(torch.rand(8, 8), Blur(lopsided(), (8, 8)))


def test_a_denoising_mem_has_the_kernel_found_on_the_denoised_image():
    pattern = torch.rand(12, 12).round().kron(torch.ones(2, 2))
    image, known = blurred(pattern[None, None], lopsided(3, 3), 0.05), torch.ones(24, 24).bool()
    given = {"pattern": pattern, "known": known}
    kernel = td.deblur(image, 3, method=td.MEM(denoise=True, iterations=1), **given).kernel
    close(kernel, td.Symbology(denoise=True, **given)(image, 3))
    assert (kernel - td.Symbology(**given)(image, 3)).abs().max() > 1e-4
