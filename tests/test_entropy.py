"""Maximum entropy on the mean: its priors, its solvers and the kernel from a pattern."""

import harness
import pytest
import segno
import torch
import zxingcpp
from scenes import blurred, close, lopsided, picture, psnr, shake
from skimage.restoration import denoise_tv_chambolle

import torchdeblur as td
from torchdeblur import terms
from torchdeblur.nonblind.denoising import chambolle
from torchdeblur.operators import Blur
from torchdeblur.terms.priors import PRIORS

every_prior = pytest.mark.parametrize(
    "prior", [make() for make in PRIORS.values()], ids=list(PRIORS)
)


class Gamma(terms.Prior):
    """A user's prior with a bounded domain."""

    def log_mgf(self, t):
        return -2 * (1 - t / 4).log()


@every_prior
def test_closed_forms_agree_with_autograd(prior):
    t = torch.tensor([-60, -3, -0.5, -1e-3, 0, 1e-9, 0.04, 0.05, 0.6, 9], dtype=torch.float64)
    close(prior.mean(t), terms.Prior.mean(prior, t), 1e-9)
    close(prior.variance(t), terms.Prior.variance(prior, t), 1e-9)
    torch.testing.assert_close(prior.mean(t.float()).double(), prior.mean(t), atol=1e-6, rtol=1e-5)
    assert prior(t)[4].abs() < 1e-15


@every_prior
def test_priors_are_finite_in_float32_over_their_domain(prior):
    t = torch.cat([torch.zeros(1), torch.logspace(-8, 6, 50)])
    t = (-t if isinstance(prior, terms.Exponential) else torch.cat([t, -t])).requires_grad_()
    for values in prior(t), prior.mean(t), prior.variance(t):
        assert values.isfinite().all()
        assert not values.requires_grad or torch.autograd.grad(values.sum(), t)[0].isfinite().all()


@pytest.mark.parametrize("prior", [*(make() for make in PRIORS.values()), Gamma()])
@pytest.mark.parametrize("step", [1e-3, 0.3])
def test_prox_agrees_with_a_brute_force_search_of_its_dual(prior, step):
    value = torch.linspace(-0.5, 1.5, 9, dtype=torch.float64)[:, None]
    t = torch.linspace(-8, 8, 200001, dtype=torch.float64).sinh()
    objective = (step * t.square() / 2 - value * t + prior(t)).nan_to_num(torch.inf)
    close(
        prior.prox(value, torch.tensor(step).double()),
        value - step * t[objective.argmin(1), None],
        2e-4,
    )


@pytest.mark.parametrize("prior", [*(make() for make in PRIORS.values()), Gamma()])
def test_all_three_solvers_agree(prior):
    image = blurred(picture(12, 14), lopsided(), 0.02).double()
    newton, lbfgs, fista = (
        td.MEM(prior=prior, fidelity=100, solver=s, tolerance=t).solve(image, lopsided())
        for s, t in [("newton", 1e-12), ("lbfgs", 1e-12), ("fista", 1e-6)]
    )
    assert newton.status == lbfgs.status == td.Status.CONVERGED
    close(lbfgs.image, newton.image, 1e-5)
    close(fista.image, newton.image, 1e-3)


def test_the_residual_is_the_duality_gap_for_each_pixel():
    prior, image = terms.Gaussian(0.0, 1.0), blurred(picture(12, 14), lopsided()).double()
    blur = Blur(lopsided().double(), (12, 14), "circular")
    solution = td.MEM(
        prior=prior, fidelity=50, solver="lbfgs", iterations=2, boundary="circular"
    ).solve(image, lopsided())
    x = solution.image
    matrix = blur.adjoint(torch.eye(168).double().view(168, 1, 12, 14)).flatten(1).T
    dual = torch.linalg.solve(matrix, x.flatten())
    primal_value = x.square().sum() / 2 + 25 * (blur(x) - image).square().sum()
    dual_value = dual @ image.flatten() - dual @ dual / 100 - x.square().sum() / 2
    assert solution.residual.item() == pytest.approx(
        (primal_value - dual_value).item() / 168, rel=1e-6
    )


def test_theorem_3_bounds_the_effect_of_a_change_in_the_data():
    kernel = torch.tensor([[0.6, 0.2], [0.15, 0.05]], dtype=torch.float64)
    smallest = Blur(kernel, (12, 14), "circular").spectrum().abs().min()
    first = blurred(picture(12, 14).double(), kernel, 0, "circular")
    second = first + 0.05 * torch.randn_like(first)
    layer = td.MEM(fidelity=1e4, boundary="circular")
    assert (layer(first, kernel) - layer(second, kernel)).norm() <= 2 / smallest * (
        first - second
    ).norm()


def test_bounds_for_each_pixel_and_patterns_pin_pixels():
    sharp = picture()
    known, image = torch.rand_like(sharp) < 0.3, blurred(sharp, lopsided(), 0.01)
    bounds = terms.Uniform(sharp.where(known, 0), sharp.where(known, 1))
    for layer in td.MEM(prior=bounds), td.MEM(pattern=sharp.where(known, torch.nan), known=known):
        result = layer(image, lopsided())
        close(result[known], sharp[known], 1e-6)
        assert psnr(result, sharp) > psnr(td.MEM()(image, lopsided()), sharp) + 2


def test_the_exponential_prior_beats_the_uniform_on_noisy_text():
    page = harness.text_page(96, 128, 14)
    image = blurred(page, shake(), 0.05)
    uniform, exponential = (
        psnr(td.MEM(prior=prior, invert=True, fidelity=fidelity)(image, shake()), page)
        for prior, fidelity in [(terms.Uniform(), 3e4), (terms.Exponential(400), 1e4)]
    )
    assert exponential > uniform


def bars(count):
    """A small class of images: one bright bar, upright or level."""
    index = torch.arange(16)
    stripe = ((index - torch.randint(2, 14, (count, 1))).abs() < 2).float()
    images = stripe[:, None, :, None].expand(-1, 1, 16, 16)
    return torch.where(torch.rand(count, 1, 1, 1) < 0.5, images, images.mT)


@pytest.mark.parametrize("sampler", [True, False])
def test_a_sampled_prior_beats_the_uniform_one_and_repeats(sampler):
    sharp = bars(3)
    image, prior = blurred(sharp, shake(9), 0.05), terms.Sampled(bars if sampler else bars(200), 16)
    layer, state = td.MEM(prior=prior, iterations=12), torch.get_rng_state()
    result = layer(image, shake(9))
    assert psnr(result, sharp) > psnr(td.MEM()(image, shake(9)), sharp) + 6
    assert torch.equal(result, layer(image, shake(9)))
    assert torch.equal(state, torch.get_rng_state())


def test_sampling_approaches_the_prior_that_it_samples():
    image, options = torch.rand(2, 3), {"fidelity": 3.0, "boundary": "circular", "data_range": 1.0}
    sampled = terms.Sampled(lambda n: torch.rand(n, 1, 2, 3), 256)
    exact = td.MEM(prior=terms.Uniform(0, 1), **options)(image, lopsided(2, 2))
    close(td.MEM(prior=sampled, iterations=30, **options)(image, lopsided(2, 2)), exact, 0.02)


def test_the_noise_pipeline_helps_and_a_threshold_leaves_two_levels():
    sharp = picture(64, 64)
    image = blurred(sharp, shake(), 0.03)
    plain, piped = (
        td.MEM(fidelity=1e4, **o)(image, shake())
        for o in ({}, {"denoise": True, "smoothing": 0.05})
    )
    assert psnr(piped, sharp) > psnr(plain, sharp) + 5
    assert td.MEM(threshold=0.5)(255 * image, shake()).unique().tolist() == [0, 255]


def test_chambolle_agrees_with_scikit_image():
    image = picture() + 0.05 * torch.randn(40, 48)
    expected = denoise_tv_chambolle(image[0, 0].numpy(), 0.05, eps=0, max_num_iter=500)
    close(chambolle(image, torch.tensor(0.05), 499)[0, 0], torch.from_numpy(expected), 1e-3)


@pytest.mark.parametrize("version", range(1, 41))
def test_qr_pattern_agrees_with_an_encoder(version):
    pattern, known = td.qr_pattern(version, 2)
    for mask in 0, 3:
        code = segno.make_qr("a", version=version, mask=mask)
        assert torch.equal(1 - torch.tensor(list(code.matrix_iter(2, 4)))[known], pattern[known])


@pytest.mark.parametrize(
    ("prior", "ink", "paper"), [("uniform", 0, 1), ("bernoulli", 0, 1), ("bernoulli", 0.15, 0.6)]
)
def test_algorithm_1_makes_a_qr_code_readable(prior, ink, paper):
    code = segno.make_qr("torchdeblur", version=2)
    sharp = torch.nn.functional.pad(
        1.0 - torch.tensor(list(code.matrix_iter(3, 4))), (9, 0, 0, 5), value=1
    )
    image = blurred(ink + (paper - ink) * sharp[None, None], shake(15), 0.01)[0, 0]
    pattern, known = td.qr_pattern(2, 3, shape=image.shape, corner=(12, 21))
    result = td.deblur(image, 17, method=td.MEM(prior=prior), pattern=pattern, known=known)
    before, after = (
        zxingcpp.read_barcodes((255 * x.clamp(0, 1)).byte().numpy()) for x in (image, result.image)
    )
    assert not before
    assert [found.text for found in after] == ["torchdeblur"]


def printed_code(paper):
    code = segno.make_qr("torchdeblur", version=2)
    sharp = torch.nn.functional.pad(
        1.0 - torch.tensor(list(code.matrix_iter(3, 4))), (12,) * 4, value=1
    )
    return blurred(torch.tensor(paper).view(1, -1, 1, 1) * (0.2 + 0.8 * sharp), shake(11), 0.01)


def test_a_code_on_tinted_paper_comes_out_black_and_white():
    image = printed_code([0.8, 0.7, 0.55])
    pattern, known = td.qr_pattern(2, 3, shape=image.shape[2:])
    result = td.deblur(image, 13, method=td.MEM(prior="bernoulli"), pattern=pattern, known=known)
    assert (result.image[:, 0] - result.image[:, 2]).abs().mean() < 0.02


@pytest.mark.parametrize(
    ("version", "corner", "fits"), [(2, (24, 24), True), (2, (12, 12), False), (3, (24, 24), False)]
)
def test_a_pattern_of_the_wrong_place_or_size_gets_a_warning(version, corner, fits, recwarn):
    image = printed_code([0.7])
    pattern, known = td.qr_pattern(version, 3, shape=image.shape[2:], corner=corner)
    td.estimate_kernel(image, 13, "symbology", pattern=pattern, known=known)
    assert any("does not fit the picture" in str(w.message) for w in recwarn) != fits


@pytest.mark.parametrize("prior", ["poisson", "uniform"])
def test_symbology_finds_each_images_kernel_whatever_the_contrast(prior):
    pattern, known = torch.rand(2, 1, 40, 44).round(), torch.zeros(40, 44, dtype=torch.bool)
    known[5:30, 10:] = True
    kernels = torch.stack([lopsided(seed=0), lopsided(seed=1)])[:, None]
    images = 30 + 150 * blurred(pattern, kernels, 0.003)
    found = td.estimate_kernel(
        images,
        (4, 5),
        "symbology",
        pattern=pattern,
        known=known,
        prior=prior,
        noise=0.45,
        iterations=1,
    )
    close(found, kernels, 3e-3)


def test_symbology_asks_for_its_pattern():
    with pytest.raises(ValueError, match=r"`pattern`.*`known`"):
        td.estimate_kernel(picture(), 5, "symbology")


def test_qr_pattern_refuses_a_shape_with_channels():
    with pytest.raises(ValueError, match="height, width"):
        td.qr_pattern(1, 2, shape=(80, 80, 3))
