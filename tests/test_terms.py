import pytest
import torch
from scenes import close

from torchdeblur import terms
from torchdeblur.terms.data import Huber


class Quartic(terms.DataTerm):
    """A user's data term, which defines nothing but its value."""

    def forward(self, predicted, observed):
        return (1 + (predicted - observed).square()) ** 0.25


class Root(terms.Penalty):
    def forward(self, squared):
        return (squared + 0.3) ** 0.6


DATA_TERMS = [
    terms.Squared(),
    terms.Absolute(),
    terms.Absolute(0.05),
    terms.KullbackLeibler(),
    terms.RobustKullbackLeibler(0.01),
    Huber(torch.tensor(0.1), torch.tensor(0.2)),
    Huber(torch.tensor(0.1), torch.tensor(0.0)),
    Quartic(),
]
PENALTIES = [
    terms.Tikhonov(),
    terms.TotalVariation(),
    terms.TotalVariation(0.05),
    terms.PeronaMalik(0.05),
    terms.Logarithmic(1e-3),
    terms.Logarithmic(0.1, p=2.0),
    Root(),
]
VALUES = torch.linspace(0.01, 1.5, 60, dtype=torch.float64).view(1, 1, -1, 1)
CANDIDATES = torch.linspace(0, 2, 20001, dtype=torch.float64).view(1, 1, 1, -1)


@pytest.mark.parametrize("term", DATA_TERMS)
@pytest.mark.parametrize("step", [0.003, 0.03])
def test_a_data_prox_is_the_brute_force_minimiser(term, step):
    observed, step = torch.full_like(VALUES, 0.6), torch.tensor(step).double()
    energy = (CANDIDATES - VALUES).square() / 2 + step * term(CANDIDATES, observed)
    close(
        term.prox(VALUES, observed, step).flatten(),
        CANDIDATES.flatten()[energy.argmin(-1).flatten()],
        2e-4,
    )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("step", [0.003, 0.03])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shrinkage_is_the_brute_force_minimiser(penalty, step, dtype):
    energy = (CANDIDATES - VALUES).square() / 2 + step * penalty(CANDIDATES.square())
    found = VALUES * penalty.shrinkage(VALUES.square().to(dtype), torch.tensor(step, dtype=dtype))
    close(found.flatten(), CANDIDATES.flatten()[energy.argmin(-1).flatten()], 2e-4)


@pytest.mark.parametrize("term", DATA_TERMS)
def test_stiffness_and_split_give_the_derivative_with_channels_coupled(term):
    predicted, observed = torch.rand(2, 1, 3, 4, 5, dtype=torch.float64) + 0.1
    (expected,) = torch.autograd.grad(term(predicted.requires_grad_(), observed).sum(), predicted)
    close(term.stiffness(predicted, observed) * (predicted - observed), expected, 1e-9)
    pull, push = term.split(predicted, observed)
    close((1 if push is None else push) - pull, expected, 1e-9)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_diffusivity_is_twice_the_derivative(penalty):
    squared = VALUES.clone().requires_grad_()
    close(
        penalty.diffusivity(squared),
        2 * torch.autograd.grad(penalty(squared).sum(), squared)[0],
        1e-9,
    )
    assert torch.autograd.gradcheck(
        lambda s: penalty.shrinkage(s, torch.tensor(0.02).double()), squared
    )
