import pytest
import torch
from scenes import close, lopsided
from scipy.optimize import nnls

from torchdeblur.blind.islands import without_islands
from torchdeblur.blind.kernel_step import KernelFit
from torchdeblur.operators import Blur
from torchdeblur.solvers.cg import conjugate_gradients
from torchdeblur.solvers.driver import Loop, Status, iterate
from torchdeblur.solvers.fista import nonnegative_least_squares


def positive_definite(batch=3, size=12):
    factor = torch.randn(batch, 2 * size, size, dtype=torch.float64)
    return factor.mT @ factor


def test_driver_stops_freezes_and_reports_each_member():
    rates, seen = torch.tensor([[0.1], [0.99], [1e30]]), []
    loop = Loop(20, 1e-3, callback=lambda done, x: seen.append((done, x)))
    (x,), report = iterate(lambda s, _: (1 + rates * s[0],), (torch.zeros(3, 1),), loop)
    assert report.status.tolist() == [Status.CONVERGED, Status.OUT_OF_ITERATIONS, Status.DIVERGED]
    assert report.iterations.tolist() == [5, 20, 5]
    assert [done for done, _ in seen] == list(range(1, 21))
    assert x[0] == seen[4][1][0] == seen[-1][1][0]


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e20])
def test_cg_solves_at_any_scale_and_survives_extra_steps(scale):
    matrix, x = positive_definite(), torch.randn(3, 12, 1, dtype=torch.float64)
    diagonal = matrix.diagonal(dim1=1, dim2=2)[..., None]
    found, report = conjugate_gradients(
        lambda v: matrix @ v, scale * matrix @ x, Loop(200), preconditioner=lambda v: v / diagonal
    )
    close(found, scale * x, 1e-10 * scale)
    assert report.residual.max() < 1e-12


def test_nonnegative_least_squares_agrees_with_scipy():
    a, b = torch.randn(2, 30, 12, dtype=torch.float64), torch.randn(2, 30, 1, dtype=torch.float64)
    bound = torch.linalg.matrix_norm(a, 2, keepdim=True) ** 2
    start = torch.zeros(2, 1, 12, dtype=torch.float64)
    found = nonnegative_least_squares(a.mT @ a, b.mT @ a, bound, start, 500)
    for index in range(2):
        close(found[index, 0], torch.from_numpy(nnls(a[index], b[index, :, 0])[0]), 1e-8)


@pytest.mark.parametrize("size", [(4, 5), (101, 101)])
def test_kernel_step_recovers_the_kernel_of_a_known_image(size):
    kernel, sharp = lopsided(*size)[None, None], torch.randn(1, 2, 240, 256)
    observed = Blur(kernel, sharp.shape[2:], "circular")(sharp)
    fit = KernelFit.between(sharp, observed, torch.ones(()), torch.zeros_like(kernel))
    close(fit.solve(torch.zeros_like(kernel), 60), kernel, 0.01 * float(kernel.max()))


def test_islands_go_and_a_long_thin_path_stays():
    path = torch.zeros(1, 1, 101, 101)
    path[..., 5, 5:95] = path[..., 5:95, 5] = path[..., 95, 5:95] = 1
    speckled = path.clone()
    speckled[..., 50, 50] = 2
    close(without_islands(speckled / speckled.sum(), 0.03), path / path.sum(), 1e-7)
