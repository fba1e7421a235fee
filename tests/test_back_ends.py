"""The fast routes of a convolution give what the plain one does."""

import pytest
import torch
from scenes import close, lopsided, picture

import torchdeblur as td
from torchdeblur.nonblind import RL
from torchdeblur.operators import Blur, blocks, ducc
from torchdeblur.operators.fourier import fft, filtered, ifft


@pytest.fixture
def choose(monkeypatch):
    def back_end(name):
        monkeypatch.setenv(ducc.VARIABLE, name)
        ducc.library.cache_clear()

    yield back_end
    ducc.library.cache_clear()


@pytest.mark.parametrize("grid", [(9,), (8, 11), (12, 6), (3, 8, 10)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ducc_transforms_as_torch_does(choose, grid, dtype):
    choose("ducc0")
    x = torch.rand(2, 3, 9, 7, dtype=dtype).mT
    spectrum = fft(x, grid)
    assert ducc.takes(x)
    close(torch.view_as_real(spectrum), torch.view_as_real(torch.fft.rfftn(x, grid)), 1e-4)
    for given in spectrum.conj(), spectrum.abs(), spectrum:
        close(ifft(given, grid), torch.fft.irfftn(given, grid), 1e-5)
    assert torch.equal(spectrum, fft(x, grid))


@pytest.mark.parametrize("method", ["rl", "auto"])
def test_a_method_and_its_gradients_hardly_notice_the_back_end(choose, method):
    def outcome(name):
        choose(name)
        image = picture(20, 24).requires_grad_()
        plain, tracked = (td.deconvolve(x, lopsided(), method) for x in (image.detach(), image))
        (slope,) = torch.autograd.grad(tracked.square().sum(), image)
        return plain, slope / slope.abs().max()

    close(outcome("ducc0"), outcome("torch"), 1e-4)


def test_forward_mode_and_vmap_keep_to_torch(choose):
    choose("ducc0")
    blur, x = Blur(lopsided(), (8, 9), "circular"), torch.rand(2, 1, 1, 8, 9)
    close(torch.func.jvp(blur, (x[0],), (x[1],))[1], blur(x[1]))
    close(torch.vmap(blur)(x)[1], blur(x[1]))


def test_an_unknown_back_end_is_named(choose):
    choose("fftw")
    with pytest.raises(ValueError, match=ducc.VARIABLE):
        fft(torch.rand(4), (4,))


def use_small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_FEWEST_PIXELS", 0)
    monkeypatch.setattr(blocks, "_SIDES", (32, 40))


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("back_end", ["torch", "ducc0"])
def test_blocks_join_without_a_seam(choose, monkeypatch, back_end, adjoint):
    choose(back_end)
    use_small_blocks(monkeypatch)
    x, kernels = torch.rand(1, 2, 81, 93), torch.rand(2, 1, 6, 13)
    blur = Blur(kernels, x.shape[2:], "circular")
    assert blocks.pay(kernels, blur.frame, x)
    whole = filtered(x, blur.spectrum(adjoint), x.shape[2:])
    close(blur.adjoint(x) if adjoint else blur(x), whole, 1e-4)


@pytest.mark.parametrize("boundary", ["unknown", "circular"])
@pytest.mark.parametrize("size", [(10, 7), (1, 12), (5, 5)])
def test_rl_in_blocks_is_rl(monkeypatch, boundary, size):
    x, kernels = torch.rand(2, 3, 79, 83).double(), torch.rand(2, 1, *size).double()
    mask = torch.rand(2, 1, 79, 83) > 0.1
    mask[..., 10:45, 15:50] = False
    options = {"iterations": 4, "boundary": boundary, "mask": mask}
    framed = td.deconvolve(x, kernels, "rl", background=0.0, **options)
    close(td.deconvolve(x, kernels, "rl", **options), framed, 1e-9)
    use_small_blocks(monkeypatch)
    close(td.deconvolve(x, kernels, "rl", **options), framed, 1e-9)


@pytest.mark.parametrize("boundary", ["unknown", "circular"])
@pytest.mark.parametrize("size", [(3, 8, 9), (6, 4, 7), (5, 9, 5)])
@pytest.mark.parametrize("back_end", ["torch", "ducc0"])
def test_rl_on_the_halves_of_a_volume_is_rl(choose, monkeypatch, back_end, boundary, size):
    choose(back_end)
    x, psf = torch.rand(2, 2, 13, 19, 21).double(), torch.rand(2, 1, *size).double()
    method = RL(iterations=3, boundary=boundary, ndim=3)
    whole = method(x, psf)
    use_small_blocks(monkeypatch)
    blur = Blur(psf, x.shape[2:], boundary)
    assert blocks.pay(psf, blur.frame)
    assert len(blocks.Blocks(psf, blur.frame).parts) == 2
    close(method(x, psf), whole, 1e-9)


def test_rl_in_blocks_has_momentum_stops_and_is_watched_as_the_whole_is(monkeypatch):
    x, kernels = torch.rand(2, 1, 70, 95).double(), torch.rand(2, 1, 5, 5).double()
    x[0] = 0.5 + x[0] / 20
    method = RL(accelerate=True, iterations=20, tolerance=0.01, boundary="circular")

    def run():
        seen = []
        return method.solve(x, kernels, callback=lambda _, image: seen.append(image)), seen

    whole, seen_whole = run()
    use_small_blocks(monkeypatch)
    cut, seen_cut = run()
    assert whole.iterations.tolist() == cut.iterations.tolist() != [20, 20]
    close(cut.residual, whole.residual, 1e-9)
    close(torch.stack([cut.image, *seen_cut]), torch.stack([whole.image, *seen_whole]), 1e-9)
