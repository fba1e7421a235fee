"""Every method has the habits of a torch module."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from scenes import blurred, close, lopsided, picture, recent_torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchdeblur as td
from torchdeblur import operators
from torchdeblur.blind import ESTIMATORS
from torchdeblur.blind.auto.tuning import Round
from torchdeblur.nonblind import METHODS
from torchdeblur.solvers.driver import Loop


def pattern():
    return {"pattern": picture(20, 24)[0, 0], "known": torch.ones(20, 24, dtype=torch.bool)}


LAYERS = {
    **{
        name: lambda cls=cls: cls(iterations=1 if cls.converges else 2, tolerance=0)
        for name, cls in METHODS.items()
    },
    "mem-lbfgs": lambda: td.MEM(solver="lbfgs", iterations=1),
    "mem-fista": lambda: td.MEM(prior="exponential", iterations=2, **pattern()),
    "tv-reflect": lambda: td.TV(
        iterations=2, boundary="reflect", weight=td.Learnable(0.01, iterations=2)
    ),
    **{
        f"blind-{name}": lambda cls=cls: cls(kernel_size=5, iterations=1)
        for name, cls in ESTIMATORS.items()
    },
    "blind-symbology": lambda: td.Symbology(kernel_size=5, iterations=1, **pattern()),
}
every_layer = pytest.mark.parametrize("name", list(LAYERS))


def call(layer, image, kernel=None):
    if not isinstance(layer, td.nonblind.Deconvolution):
        return layer(image)
    return layer(image, lopsided().to(image.device) if kernel is None else kernel)


def images():
    return blurred(picture(20, 24, "astronaut"), lopsided(), 0.01).repeat(2, 1, 1, 1)


@every_layer
def test_copies_and_saved_states_give_the_same_result(name):
    layer, file = LAYERS[name](), io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    loaded = LAYERS[name]()
    loaded.load_state_dict(torch.load(file, weights_only=True))
    expected = call(layer, images())
    for other in loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(call(other, images()), expected)


@every_layer
def test_modes_precisions_and_strides_do_not_change_the_result(name):
    layer, image = LAYERS[name](), images().bfloat16().float()
    expected = call(layer, image).detach()
    with torch.inference_mode():
        close(call(layer, image), expected, 1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        close(call(layer, image), expected, 1e-5)
    for view in image.to(memory_format=torch.channels_last), image.mT.contiguous().mT:
        close(call(layer, view), expected, 1e-5)
    close(call(layer, image.bfloat16()).float(), expected, 2e-2)
    assert call(layer.half(), image.half()).isfinite().all()
    assert call(layer.to(torch.float64), image.double()).dtype == torch.float64


@pytest.mark.parametrize("name", [n for n in LAYERS if n not in ("mem-fista", "blind-symbology")])
def test_the_size_may_change_between_calls(name):
    layer, other = LAYERS[name](), picture(25, 19)
    call(layer, images())
    assert torch.equal(call(layer, other), call(LAYERS[name](), other))


@pytest.fixture
def _few_inner_steps(monkeypatch):
    """Without values no inner loop stops early. Two steps and a test between show all it does."""
    fill = Loop.__init__

    def shorter(loop, iterations, *others, **named):
        fill(loop, min(iterations, 2), *others, **named | {"check_every": 1})

    monkeypatch.setattr(Loop, "__init__", shorter)
    for estimator in td.LogTVMM, td.LogTVPD:
        monkeypatch.setattr(estimator, "stages", 2)
    monkeypatch.setattr(Round, "stages", 2)


@pytest.fixture
def _deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@every_layer
@pytest.mark.usefixtures("_few_inner_steps", "_deterministic")
def test_runs_on_the_meta_device(name):
    image = torch.empty(2, 3, 20, 24, device="meta", requires_grad=True)
    kernel = torch.empty(4, 5, device="meta", requires_grad=True)
    result = call(LAYERS[name]().to("meta"), image, kernel)
    assert result.is_meta
    assert torch.autograd.grad(result.sum(), image)[0].shape == image.shape


# `test_program.py` takes the default estimator and the network through fake CUDA, at a fair size.
UNFAKED = "adaptive-rl", "blind-symbology", "blind-logtv-pd", "blind-auto", "learned"


@pytest.mark.parametrize("name", [n for n in LAYERS if n not in UNFAKED])
@pytest.mark.usefixtures("_few_inner_steps", "_deterministic")
@recent_torch
def test_runs_on_fake_cuda(name):
    """Fake tensors refuse to mix devices, and to give up their values to the host."""
    layer = LAYERS[name]().to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        image, kernel = torch.empty(2, 3, 20, 24, device="cuda"), torch.empty(4, 5, device="cuda")
        assert call(layer, image, kernel).is_cuda


def some_operators(device):
    size, width = (20, 24), torch.full((2,), 2.0, device=device)
    kernels = (
        operators.gaussian_kernel(5, width),
        operators.disk_kernel(5, width),
        operators.motion_kernel(5, width, width),
    )
    yield from (
        operators.Blur(k, size, b)
        for k, b in zip(kernels, ("reflect", "zeros", "circular"), strict=True)
    )
    yield operators.SpaceVariantBlur(kernels[0], size, "replicate")
    yield operators.Gradient()


def test_operators_run_on_the_meta_device():
    image = torch.empty(2, 3, 20, 24, device="meta", requires_grad=True)
    for operator in some_operators("meta"):
        assert torch.autograd.grad(operator.adjoint(operator(image)).sum(), image)[0].is_meta


# Without values `auto` runs all of `adaptive-rl` too.
@pytest.mark.parametrize("name", [*(n for n in METHODS if n != "adaptive-rl"), "blind-logtv-mm"])
@pytest.mark.usefixtures("_few_inner_steps")
@recent_torch
def test_compiles_without_a_graph_break(name):
    torch.compiler.reset()
    layer = LAYERS[name]()
    compiled = torch.compile(
        lambda image, kernel: call(layer, image, kernel), fullgraph=True, backend="eager"
    )
    close(compiled(images(), lopsided()), call(layer, images()), 1e-3)


@pytest.mark.parametrize("layer", [td.RL, td.Wiener, partial(td.Variational, implicit=True)])
def test_func_grad_agrees_with_autograd(layer):
    def loss(image):
        return layer(iterations=3)(image, lopsided()).square().sum()

    image = picture(12, 14).requires_grad_()
    close(torch.func.grad(loss)(image.detach()), torch.autograd.grad(loss(image), image)[0])


@pytest.mark.filterwarnings("ignore")
def test_vmap_and_tracing_say_what_to_use():
    layer, images, kernel = td.RL(), torch.rand(2, 1, 9, 9), lopsided()
    with pytest.raises(RuntimeError, match="pass a batch"):
        torch.vmap(lambda image: layer(image, kernel))(images)
    with pytest.raises(RuntimeError, match=r"torch\.compile"):
        torch.jit.trace(layer, (images, kernel))


def test_a_denoiser_runs_in_its_own_precision():
    layer = td.PlugAndPlay(torch.nn.Conv2d(1, 1, 3, padding=1), iterations=2)
    whole = layer(picture(), lopsided())
    close(layer.half()(picture().half(), lopsided()).float(), whole, 0.01)
