"""What every kernel estimator obeys."""

import numpy as np
import pytest
import torch
from scenes import blurred, close, every_estimator, picture, psnr, shake
from scipy.signal import convolve2d
from scipy.stats import truncnorm

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.blind.fergus import truncated_normal
from torchdeblur.blind.kernel_step import flat_kernel
from torchdeblur.blind.logtv import smallest_epsilon
from torchdeblur.blind.posterior import Belief, gaussian_energy, gaussian_fit
from torchdeblur.blind.pyramid import Level
from torchdeblur.metrics import aligned_mse, kernel_similarity
from torchdeblur.operators.spectrum import spectral_regulariser, toeplitz


def small_scene(seed=1):
    return blurred(picture(36, 40), shake(5, seed), 0.003).double()


@every_estimator
def test_defaults_find_a_shake(estimator):
    kernel = shake(9)
    found = td.estimate_kernel(blurred(picture(128, 144), kernel, 0.003)[0], 11, estimator)
    assert found.shape == (11, 11)
    assert found.min() >= 0
    close(found.sum(), torch.tensor(1.0))
    assert kernel_similarity(found, kernel) > 0.8


@every_estimator
def test_batch_and_scale_do_not_matter(estimator):
    images = torch.cat([small_scene(1) * 1e-6, small_scene(2) * 1e6])
    together = td.estimate_kernel(images, (6, 7), estimator, iterations=3)
    assert together.shape == (2, 1, 6, 7)
    for index in range(2):
        alone = td.estimate_kernel(small_scene(index + 1), (6, 7), estimator, iterations=3)
        close(together[index], alone[0], 1e-5)


@every_estimator
def test_a_call_leaves_no_trace_and_repeats(estimator, capfd):
    image, state, seen = small_scene(), torch.get_rng_state(), []
    layer = ESTIMATORS[estimator](kernel_size=5, iterations=2)
    estimate = layer.solve(image, callback=lambda *step: seen.append(step))
    assert torch.equal(estimate.kernel, layer(image))
    assert seen
    assert estimate.status.shape == estimate.iterations.shape == estimate.residual.shape == (1,)
    assert torch.equal(image, small_scene())
    assert torch.equal(state, torch.get_rng_state())
    assert capfd.readouterr() == ("", "")


@every_estimator
@pytest.mark.parametrize("value", [0.0, 0.5])
def test_a_flat_image_gives_a_point_and_finite_gradients(estimator, value):
    image = torch.full((24, 26), value, requires_grad=True)
    kernel = td.estimate_kernel(image, 5, estimator, iterations=2)
    assert kernel[2, 2] == 1
    kernel.square().sum().backward()
    assert image.grad.isfinite().all()


@every_estimator
def test_masked_pixels_have_no_say(estimator):
    image = small_scene()
    broken = image.clone()
    broken[..., 5:9, 7:10] = torch.nan
    with pytest.raises(ValueError, match="mask"):
        td.estimate_kernel(broken, 5, estimator)
    kernels = [
        td.estimate_kernel(x, 5, estimator, mask=broken.isfinite(), iterations=2)
        for x in (image, broken)
    ]
    assert torch.equal(*kernels)


@every_estimator
def test_a_kernel_larger_than_the_image_names_both_sizes(estimator):
    with pytest.raises(ValueError, match=r"\(41, 41\).*\(36, 40\)"):
        td.estimate_kernel(small_scene(), 41, estimator)


def test_deblur_sharpens_a_colour_array_with_no_settings():
    sharp = picture(160, 176, "astronaut")
    image = blurred(sharp, shake(13), 0.005)[0].movedim(0, -1).numpy()
    result, truth = td.deblur(image), sharp[0].movedim(0, -1).numpy()
    assert result.kernel.ndim == 2
    assert aligned_mse(result.image, truth) < aligned_mse(image, truth) / 3


@pytest.mark.parametrize(
    "image",
    [
        torch.full((40, 50), 0.3),
        picture(200, 200)[0],
        *(torch.rand(5, 6, generator=torch.Generator().manual_seed(seed)) for seed in range(6)),
    ],
)
def test_deblur_leaves_a_flat_or_sharp_image_alone(image):
    result = td.deblur(image)
    assert result.kernel.max() == 1
    assert psnr(result.image, image) > 100


@pytest.mark.parametrize("p", [0.5, 1.0, 2.0, 3.0])
def test_mm_never_raises_its_energy(p):
    method, level = td.LogTVMM(p=p), Level(small_scene(), None, (5, 5))
    kernel, image = shake(5)[None, None].double(), level.observed
    weight, epsilon = (torch.full((1, 1, 1, 1), v).double() for v in (1e-4, 1e-2))
    energies = []
    for _ in range(8):
        energies.append(method.energy(level, kernel, image, weight, epsilon))
        image = method.minimise_tangent(level, level.blur(kernel), image, weight, epsilon)
    assert (torch.cat(energies).diff() < 0).all()


def test_the_bound_on_epsilon_makes_the_blurred_image_cheaper_than_a_constant():
    image, weight = small_scene(), torch.tensor(0.05).double()
    epsilon = smallest_epsilon(image, weight)
    squared = td.operators.Gradient()(image).square().sum(2)
    constant = (image - image.mean()).square().mean() / 2 + weight / 2 * epsilon.square().log()
    assert weight / 2 * (squared + epsilon.square()).log().mean() < constant


def thesis_kernels():
    rows, columns = torch.meshgrid(torch.arange(-4.0, 5), torch.arange(-4.0, 5), indexing="ij")
    shapes = {
        "horizontal": rows == 0,
        "vertical": columns == 0,
        "diagonal": rows == -columns,
        "ring": (rows.hypot(columns) - 3.5).abs() < 0.6,
        "curve": (rows + 2 - columns.square() / 3).abs() < 0.8,
    }
    return [pytest.param(shape / shape.sum(), id=name) for name, shape in shapes.items()]


@pytest.mark.parametrize("kernel", thesis_kernels())
def test_mapk_recovers_the_shapes_of_the_thesis(kernel):
    found = td.estimate_kernel(blurred(picture(160, 160, "astronaut"), kernel, 0.005), 13, "mapk")
    assert kernel_similarity(found, kernel) >= 0.8


@pytest.mark.parametrize("prior", ["mixture", "gaussian"])
def test_em_never_raises_its_free_energy(prior):
    level, method = Level(small_scene(), None, (5, 5)), td.MAPk()
    kernel, noise = flat_kernel(level.image, level.size), torch.tensor(0.02).double()
    belief, energies = Belief.initial(level, method.prior), []
    for _ in range(10):
        if prior == "gaussian":
            model = level, kernel, noise, torch.tensor(0.01).double()
            fit, energy = gaussian_fit(*model), gaussian_energy(*model)
        else:
            belief = belief.updated(level, method.prior, kernel, None, noise, 5)
            fit, energy = (
                belief.kernel_fit(level, kernel),
                belief.free_energy(level, method.prior, kernel, noise),
            )
        kernel = fit.solve(kernel, 100)
        energies.append(energy)
    assert (torch.cat(energies).diff() < 0).all()


def test_mapk_takes_a_users_mixture_and_reports_its_free_energy():
    prior = td.terms.GaussianMixture.fit(picture().diff().flatten(), 3, 10)
    assert td.MAPk(prior=prior, iterations=2).solve(small_scene(), 5).objective.isfinite().all()


def test_truncated_normal_agrees_with_scipy():
    location = torch.tensor([-50, -9, -7.9, -1, 0, 2, 30], dtype=torch.float64)
    expected = truncnorm.stats(-location.numpy() / 0.9, float("inf"), location.numpy(), 0.9)
    for ours, theirs in zip(truncated_normal(location, torch.tensor(0.9)), expected, strict=True):
        assert ours.tolist() == pytest.approx(theirs, rel=0.01)


def test_the_convolution_spectrum_and_its_regulariser_follow_their_definitions():
    image, kernel = torch.randn(1, 1, 9, 11).double(), torch.rand(3, 4).double()
    columns = [convolve2d(image[0, 0], unit.view(5, 6)).ravel() for unit in torch.eye(30)]
    values, vectors = td.operators.convolution_spectrum(image, (5, 6))
    close(values[0].flip(0), torch.linalg.svdvals(torch.from_numpy(np.stack(columns))), 1e-9)
    expected = sum(
        (convolve2d(v, kernel) ** 2).sum() / s**2
        for s, v in zip(values[0], vectors[0], strict=True)
    )
    matrix = toeplitz(spectral_regulariser(image, (3, 4), (5, 6)))[0]
    assert float(kernel.flatten() @ matrix @ kernel.flatten()) == pytest.approx(
        float(expected), rel=1e-4
    )


@pytest.mark.parametrize("variant", ["tv", "rrrl", "robust"])
def test_each_spectral_variant_works_in_colour(variant):
    image = blurred(picture(128, 128, "astronaut"), shake(9), 0.002)
    found = td.estimate_kernel(image, 11, "spectral", variant=variant)
    assert kernel_similarity(found, shake(9)) > 0.8


@pytest.mark.parametrize(
    "option", [{"image_weight": 1.0}, {"threshold": 0.9}, {"image_steps": 2}, {"reweightings": 1}]
)
def test_each_parameter_of_the_spectral_paper_can_be_set(option):
    def found(**options):
        return td.Spectral(variant="robust", iterations=1, **options)(small_scene(), 5)

    assert (found(**option) - found()).abs().max() > 1e-6
    with pytest.raises(ValueError, match=next(iter(option))):
        td.Spectral(**dict.fromkeys(option, -1))


def test_the_gaussian_e_step_on_the_image_is_the_posterior_of_the_thesis():
    level = Level(small_scene()[..., :8, :10], None, (3, 3))
    kernel, noise, variance = shake(3)[None, None].double(), *torch.tensor([0.02, 0.01]).double()
    basis = torch.eye(level.observed.numel()).double().view(-1, 1, *level.grid)
    blur, gradient = (f(basis).flatten(1).T for f in (level.blur(kernel).convolve, level.gradient))
    covariance = (blur.T @ blur / noise**2 + gradient.T @ gradient / variance).inverse()
    centred = level.observed - level.observed.mean()
    mean = (covariance @ blur.T @ centred.flatten() / noise**2).view_as(centred)
    fit = gaussian_fit(level, kernel, noise, variance, on_image=True)
    other = shake(3, 5)[None, None].double()
    close((fit.target * other).sum(), (level.blur(other).convolve(mean) * centred).sum(), 1e-9)


def test_spectral_states_its_limit():
    with pytest.raises(ValueError, match="up to 45 px"):
        td.estimate_kernel(picture(100, 100), 47, "spectral")
