"""What can be known of other devices without one."""

from collections import Counter

import pytest
import torch
from scenes import close, elsewhere, lopsided, recent_torch, shake
from test_layers import LAYERS, call, every_layer, images
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdeblur as td
from torchdeblur.core.devices import choose_device
from torchdeblur.core.memory import out_of_memory
from torchdeblur.core.pixels import resize
from torchdeblur.solvers.batch import median

UNPORTABLE = "adaptive", "reflection_pad", "grid_sampler_2d_backward", "avg_pool3d"
"""An Apple GPU lacks them for some sizes, or CUDA has no deterministic gradient."""


class Census(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.types, self.uploads = Counter(), set(), 0

    def __torch_dispatch__(self, operation, _, arguments=(), named=None):
        result = operation(*arguments, **named or {})
        self.operations[operation.__name__] += 1
        self.types |= {x.dtype for x in tree_leaves(result) if isinstance(x, torch.Tensor)}
        if operation is torch.ops.aten._to_copy.default:
            self.uploads += arguments[0].device != result.device
        return result


@every_layer
def test_with_values_and_holes_all_stays_on_the_device_and_in_single_precision(name):
    layer, image, kernel = LAYERS[name](), images().requires_grad_(), lopsided()
    given = (kernel,) if isinstance(layer, td.Deconvolution) else ()
    mask = torch.rand(20, 24) > 0.05
    with elsewhere(), Census() as census:
        layer(image, *given, mask=mask).sum().backward()
    assert not census.types & {torch.float64, torch.complex128}
    assert not [name for name in census.operations if any(part in name for part in UNPORTABLE)]


@pytest.mark.parametrize("kind", [td.MAPk, td.Fergus, td.EPLL])
@recent_torch
def test_a_prior_is_copied_to_the_device_once(kind):
    layer = kind(iterations=2) if kind is td.EPLL else kind(kernel_size=3, iterations=1)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        image, kernel = torch.empty(1, 1, 20, 24, device="cuda"), torch.empty(4, 5, device="cuda")
        with Census() as census:
            call(layer, image, kernel)
    assert census.uploads == len(list(layer.prior.buffers()))


def test_the_median_of_other_devices_is_the_cpus(monkeypatch):
    x, chosen = torch.rand(4, 9), torch.arange(9) < torch.tensor([[0], [1], [4], [9]])
    expected = median(x, chosen)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert torch.equal(median(x, chosen), expected)


@pytest.mark.parametrize("library", ["CUBLAS_STATUS", "CUSOLVER_STATUS", "CUFFT"])
def test_a_librarys_lack_of_memory_is_recognised(library):
    assert out_of_memory(RuntimeError(f"CUDA error: {library}_ALLOC_FAILED when calling it"))
    assert not out_of_memory(RuntimeError(f"CUDA error: {library}_INVALID_VALUE"))


def test_a_large_reduction_takes_steps_that_cuda_allows():
    with Census() as census:
        small = resize(torch.ones(1, 1, 600, 40), (3, 4))
    assert census.operations["_upsample_bilinear2d_aa.default"] == 2
    close(small, torch.ones(1, 1, 3, 4))


def test_a_gpu_that_cannot_compute_yields_to_the_cpu_unless_it_was_named(monkeypatch):
    def refuse():
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", refuse)
    with pytest.warns(UserWarning, match="the CPU takes over"):
        assert choose_device(None, 0).type == "cpu"
    with pytest.raises(ValueError, match="cannot use the device 'cuda'"):
        choose_device("cuda", 0)


def test_without_values_a_kernels_zero_taps_get_the_same_gradient(monkeypatch):
    def gradient():
        kernel = shake(5).requires_grad_()
        result = td.RL(iterations=2)(images(), kernel)
        return torch.autograd.grad(result.square().sum(), kernel)[0]

    eager = gradient()
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    close(gradient(), eager, 1e-2)
