"""Gradients through the methods, and what can be learnt with them."""

import pytest
import torch
import torch.distributed as dist
from scenes import blurred, close, every_estimator, lopsided, picture, psnr, shake
from torch import nn

import torchdeblur as td
from torchdeblur import terms
from torchdeblur.blind import ESTIMATORS
from torchdeblur.operators import gaussian_kernel, motion_kernel

SMOOTH = {"data": terms.Absolute(0.3), "penalty": terms.TotalVariation(0.3), "boundary": "reflect"}
CONVERGING = {
    "wiener": lambda w, **o: td.Wiener(weight=w, **o),
    "mem": lambda w, **o: td.MEM(fidelity=10 / w, **o),
    "variational": lambda w, **o: td.Variational(weight=w, **SMOOTH, **o),
    "variational-bounded": lambda w, **o: td.Variational(weight=w, bounds=(-1, 2), **SMOOTH, **o),
}


def small():
    return blurred(picture(10, 12), lopsided(2, 3), 0.02).double()


def leaves(*values):
    return [
        torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values
    ]


@pytest.mark.parametrize("name", list(CONVERGING))
@pytest.mark.parametrize("size", [1, 1e-6])
def test_implicit_gradients_match_long_unrolled_ones(name, size):
    inputs, cotangent, gradients = (
        leaves(small(), lopsided(2, 3), 0.05),
        size * torch.randn_like(small()),
        [],
    )
    count = {"iterations": 400} if name.startswith("variational") else {}
    for implicit in True, False:
        result = CONVERGING[name](inputs[2], implicit=implicit, **count)(*inputs[:2])
        gradients.append(torch.autograd.grad(result, inputs, cotangent))
    for ours, unrolled in zip(*gradients, strict=True):
        assert (ours - unrolled).norm() < 1e-3 * unrolled.norm()


def saved_bytes(layer):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes) or x.detach(), lambda x: x
    ):
        layer(*leaves(small(), lopsided(2, 3)))
    return sum(sizes)


@pytest.mark.parametrize("name", list(CONVERGING))
def test_implicit_memory_does_not_grow_with_the_iterations(name):
    few, many = (
        saved_bytes(CONVERGING[name](0.05, implicit=True, iterations=n, tolerance=0))
        for n in (5, 50)
    )
    assert 0 < many == few


@pytest.mark.parametrize("method", [td.RL, td.RRRL, td.TV, td.Variational])
def test_checkpointing_saves_memory_and_keeps_the_gradients(method):
    plain, frugal = (method(iterations=36, checkpoint=flag) for flag in (False, True))
    assert saved_bytes(frugal) < saved_bytes(plain) / 5
    inputs = leaves(small(), lopsided(2, 3))
    close(
        *(torch.autograd.grad(layer(*inputs).square().sum(), inputs) for layer in (plain, frugal)),
        1e-9,
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: td.TV(iterations=3, data=terms.Absolute(a), penalty=terms.PeronaMalik(b)),
        lambda a, b: td.RRRL(iterations=3, data=terms.RobustKullbackLeibler(a), background=b / 9),
        lambda a, b: td.Variational(iterations=3, bounds=(-a, 1 + b), noise=a),
        lambda a, b: td.MEM(prior=terms.Uniform(-a, 1 + b), fidelity=100),
        lambda a, b: td.MEM(prior=terms.Gaussian(a, b), fidelity=100, solver="lbfgs"),
        lambda a, b: td.MEM(prior=terms.Exponential(1 / a), smoothing=b, iterations=3),
        lambda a, b: td.EPLL(noise=a, weight=b, iterations=2),
    ],
)
def test_gradients_reach_the_settings_of_terms_and_a_computed_kernel(build):
    def restore(a, b, length, angle):
        return build(a, b)(small(), motion_kernel(5, length, angle))

    assert torch.autograd.gradcheck(restore, leaves(0.1, 0.2, 2.7, 31.0), fast_mode=True)


@every_estimator
def test_gradients_pass_through_the_last_alternations(estimator):
    """With one scale and no more alternations than are differentiated, they are exact."""
    (image,) = leaves(blurred(picture(24, 26), shake(5), 0.01))
    layer = ESTIMATORS[estimator](kernel_size=5, iterations=2, differentiated=2)
    probe, direction = torch.randn(5, 5), torch.randn_like(image)
    (gradient,) = torch.autograd.grad((layer(image) * probe).sum(), image)
    with torch.no_grad():
        change = (
            (layer(image + 1e-8 * direction) - layer(image - 1e-8 * direction)) * probe
        ).sum() / 2e-8
    assert (gradient * direction).sum().item() == pytest.approx(change.item(), rel=1e-3, abs=1e-6)


def test_a_loss_on_a_blind_result_reaches_the_image_through_the_kernel():
    image = blurred(picture(96, 96), shake(), 0.003).requires_grad_()
    td.deblur(image, 13).kernel.square().sum().backward()
    assert 0 < image.grad.norm() < torch.inf


def test_a_gaussians_width_is_recovered_through_a_layer():
    sharp, sigma = picture(48, 48), td.Learnable(1.0)
    image = blurred(sharp, gaussian_kernel(13, 1.7), 0.001)
    optimiser = torch.optim.Adam(sigma.parameters(), 0.05, betas=(0.5, 0.9))
    for _ in range(40):
        optimiser.zero_grad()
        (td.TV(weight=1e-4)(image, gaussian_kernel(13, sigma())) - sharp).square().mean().backward()
        optimiser.step()
    assert sigma().item() == pytest.approx(1.7, rel=0.05)


def test_learnable_settings_keep_their_range_and_count_the_iterations():
    setting = td.Learnable(0.3, iterations=3, low=0.1, high=0.5)
    assert setting(0).item() == pytest.approx(0.3)
    layer = td.TV(weight=setting, iterations=4)
    layer(small(), lopsided(2, 3)).square().sum().backward()
    assert (setting.raw.grad != 0).all()
    setting.raw.data = torch.tensor([-1e9, 0, 1e9])
    assert [setting(n).item() for n in (0, 2, 7)] == pytest.approx([0.1, 0.5, 0.5])
    assert list(layer.state_dict()) == ["weight.raw"]


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
        self.filter.weight.data = gaussian_kernel(3, 0.6)[None, None]

    def forward(self, image):
        return self.filter(image)


def test_a_denoiser_stands_in_for_the_penalty_and_is_trained():
    sharp, layer = picture(64, 64), td.PlugAndPlay(Smoother())
    image = blurred(sharp, shake(), 0.005)
    result = layer(image, shake())
    assert psnr(result.detach(), sharp) > psnr(image, sharp) + 3
    result.square().sum().backward()
    assert layer.denoiser.filter.weight.grad.norm() > 0


def network():
    torch.manual_seed(0)
    return td.transforms.Deblur(
        kernel=nn.Parameter(lopsided()), method=td.Wiener(weight=td.Learnable(0.01))
    )


def train_step(model, batch):
    model(batch).square().mean().backward()
    return [parameter.grad for parameter in model.parameters()]


def rank(index, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=index, world_size=2)
    batch = picture(20, 24, "astronaut").transpose(0, 1)[index : index + 1]
    torch.save(
        train_step(nn.parallel.DistributedDataParallel(network()), batch), folder / f"{index}.pt"
    )
    dist.destroy_process_group()


def test_two_ranks_give_the_gradients_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    other = torch.multiprocessing.spawn(rank, (tmp_path,), join=False)
    rank(1, tmp_path)
    other.join()
    expected = train_step(network(), picture(20, 24, "astronaut").transpose(0, 1)[:2])
    for index in range(2):
        close(torch.load(tmp_path / f"{index}.pt"), expected, 1e-5)
