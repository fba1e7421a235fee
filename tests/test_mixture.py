import numpy as np
import pytest
import torch
from scenes import close, picture, psnr

import torchdeblur as td
from torchdeblur.terms import GaussianMixture


def test_em_never_lowers_the_likelihood_and_finds_the_components():
    samples = torch.cat([0.01 * torch.randn(6000, 1), 0.2 * torch.randn(2000, 1)]).double()
    mixture, likelihoods = GaussianMixture.fit(samples, 2, iterations=0), []
    for _ in range(25):
        likelihoods.append(mixture(samples).logsumexp(1).mean())
        mixture = mixture.improved(samples)
    assert (torch.stack(likelihoods).diff() > -1e-6).all()
    assert mixture.weights.tolist() == pytest.approx([0.75, 0.25], abs=0.02)
    assert mixture.variances.sqrt().flatten().tolist() == pytest.approx([0.01, 0.2], rel=0.05)


def test_a_mixture_reads_back_exactly(tmp_path):
    mixture = GaussianMixture.fit(torch.randn(200, 4), 3, iterations=2)
    mixture.save(tmp_path / "prior")
    close(GaussianMixture.load(tmp_path / "prior").state_dict(), mixture.state_dict(), 0)


def test_format_1_opens_and_others_are_named(tmp_path):
    path = tmp_path / "prior.npz"
    arrays = {"weights": [1.0], "variances": [[2.0]], "bases": [[[1.0]]]}
    np.savez(path, version=1, **arrays)
    assert GaussianMixture.load(path).variances.item() == 2
    np.savez(path, version=2, **arrays)
    with pytest.raises(ValueError, match="version 2"):
        GaussianMixture.load(path)
    np.savez(path, version=np.array(None), **arrays)
    with pytest.raises(ValueError, match="not a saved mixture"):
        GaussianMixture.load(path)


def test_epll_denoises_better_than_total_variation():
    sharp, point = picture(96, 96), torch.ones(1, 1)
    noisy = sharp + 0.1 * torch.randn_like(sharp)
    best_tv = max(psnr(td.TV(weight=w)(noisy, point), sharp) for w in (0.04, 0.06, 0.08))
    assert psnr(td.EPLL(noise=0.1)(noisy, point), sharp) > best_tv + 0.3
