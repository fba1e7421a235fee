import numpy as np
import pytest
import torch
from scenes import BOUNDARIES, close, lopsided
from scipy import ndimage, signal

from torchdeblur import operators
from torchdeblur.camera.noise import measure_noise
from torchdeblur.operators import Blur, Gradient, dot_test
from torchdeblur.operators.differences import four_stencils, stencil_average
from torchdeblur.operators.fourier import filtered
from torchdeblur.operators.frame import Frame
from torchdeblur.operators.margin_system import MarginSystem

SCIPY_MODES = {"circular": "wrap", "reflect": "mirror", "replicate": "nearest", "zeros": "constant"}
SIZES = [((7, 9), (4, 3)), ((8, 5), (3, 4)), ((6, 7), (1, 6)), ((4, 5, 6), (2, 3, 4))]


def all_operators():
    for shape, size in SIZES:
        kernel = torch.rand(size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        blurs = [Blur(kernel, shape, boundary) for boundary in BOUNDARIES]
        for blur in [*blurs, Blur(kernel, shape, whole_grid=True)]:
            yield blur, blur.input_shape
        for boundary in BOUNDARIES if len(shape) == 2 else []:
            blur = operators.SpaceVariantBlur(
                torch.stack([kernel, kernel**2]).expand(3, 2, *size), shape, boundary
            )
            yield blur, blur.input_shape
        yield Gradient(), shape
        yield Gradient(periodic=True), shape


@pytest.mark.parametrize(("operator", "shape"), list(all_operators()))
def test_adjoint_passes_the_dot_test_and_is_the_dense_transpose(operator, shape):
    assert dot_test(operator, torch.randn(2, 3, *shape, dtype=torch.float64)).max() < 1e-13
    columns = operator(torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, 1, *shape))
    basis = torch.eye(columns[0].numel(), dtype=torch.float64).reshape(-1, *columns.shape[1:])
    close(operator.adjoint(basis).flatten(1), columns.flatten(1).T, 1e-12)


@pytest.mark.parametrize(("shape", "size"), SIZES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_blur_agrees_with_scipy_for_each_image_and_channel(shape, size, boundary):
    kernels = torch.rand(2, 3, *size, dtype=torch.float64)
    blur = Blur(kernels, shape, boundary)
    images = torch.rand(2, 3, *blur.input_shape, dtype=torch.float64)
    for result, x, k in zip(
        *(t.flatten(0, 1) for t in (blur(images), images, kernels)), strict=True
    ):
        if boundary == "unknown":
            expected = signal.convolve(x, k, mode="valid")
        else:
            expected = ndimage.convolve(x, k, mode=SCIPY_MODES[boundary])
        close(result, torch.from_numpy(expected), 1e-12)


def test_blur_follows_its_kernel_through_conversion_loading_and_training():
    x, kernel = torch.rand(1, 1, 8, 9), lopsided()
    expected = Blur(kernel, (8, 9), "zeros")(x)
    close(Blur(kernel, (8, 9), "zeros").to(torch.float64)(x.double()).float(), expected)
    for taps in (torch.ones(4, 5), torch.nn.Parameter(torch.ones(4, 5))):
        other = Blur(taps, (8, 9), "zeros")
        other.load_state_dict({"kernel": kernel})
        close(other(x), expected)


def test_blur_names_the_shape_it_expects():
    with pytest.raises(ValueError, match=r"11, 13.*\(1, 1, 8, 9\)"):
        Blur(lopsided(), (8, 9))(torch.rand(1, 1, 8, 9))


def test_stencil_average_is_the_gradient_of_the_four_stencils():
    gradient, weights = torch.randn(2, 1, 2, 5, 6, requires_grad=True), torch.rand(2, 2, 2, 5, 6)
    (four_stencils(gradient) * weights).sum().backward()
    close(gradient.grad, 8 * stencil_average(weights) * gradient)


@pytest.mark.parametrize("size", [10, 11])
@pytest.mark.parametrize("shape", ["gaussian", "disk", "motion"])
def test_shapes_are_centred_batched_and_differentiable(shape, size):
    make = getattr(operators, f"{shape}_kernel")
    kernel = make(size, 1.1)
    close(kernel.sum(), torch.tensor(1.0))
    close(kernel.sum(0) @ torch.arange(size).float(), torch.tensor(5.0), 1e-3)
    widths = torch.tensor([1.1, 2.3], dtype=torch.float64, requires_grad=True)
    close(make(size, widths)[0, 0].float(), kernel)
    assert torch.autograd.gradcheck(lambda w: make(size, w), widths)
    with pytest.raises(ValueError, match="positive"):
        make(size, -1.0)


def test_motion_turns_anticlockwise():
    kernel = operators.motion_kernel(9, 8.0, 45.0)
    assert kernel[2, 6] > 0
    assert kernel[2, 2] == 0


def test_shake_is_seeded_and_varied():
    a, b = (
        operators.shake_kernel(15, batch=2, generator=torch.Generator().manual_seed(3))
        for _ in "ab"
    )
    assert torch.equal(a, b)
    assert not torch.equal(a[0], a[1])
    close(a.sum((1, 2, 3)), torch.ones(2))


def test_noise_is_measured_beside_a_clipped_region():
    images = 0.5 + torch.tensor([0.01, 0.05]).view(2, 1, 1, 1) * torch.randn(2, 1, 128, 128)
    images[..., :80] = 1
    assert measure_noise(images)[0].flatten().tolist() == pytest.approx([0.01, 0.05], rel=0.1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_space_variant_blur_blends_its_kernels_bilinearly(boundary):
    kernels, shape = torch.rand(3, 4, 4, 3, dtype=torch.float64), (23, 30)
    blur = operators.SpaceVariantBlur(kernels, shape, boundary)
    x = torch.rand(2, 1, *blur.input_shape, dtype=torch.float64)
    cells = torch.eye(12, dtype=torch.float64).reshape(1, 12, 3, 4)
    weights = torch.nn.functional.interpolate(cells, shape, mode="bilinear")
    each = Blur(kernels.flatten(0, 1)[None], shape, boundary)(x)
    close(blur(x), (weights * each).sum(1, keepdim=True), 1e-12)


@pytest.mark.parametrize(
    ("shape", "size"), [((20, 31), (5, 6)), ((19, 19), (4, 7)), ((20, 20), (1, 5))]
)
def test_the_margins_system_is_the_convolution_and_a_lone_strip_is_solved_outright(shape, size):
    frame = Frame(shape, size, "unknown")
    noise, x = (torch.randn(2, channels, *frame.grid).double() for channels in (1, 3))
    spectrum = 0.1 + torch.fft.rfft2(noise, norm="ortho").abs()
    margin = MarginSystem(frame, spectrum)
    z = margin.of(x)
    values = margin.added(0 * x, z)
    assert not frame.crop(values).any()
    close(margin(z), margin.of(filtered(values, spectrum, frame.grid)))
    if size[0] == 1:
        close(margin.precondition(margin(z)), z, 1e-3)
