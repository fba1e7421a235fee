import numpy as np
import pytest
import skimage.metrics
import torch
from scenes import lopsided, picture
from scipy.io import savemat

from torchdeblur import datasets, metrics


def test_each_image_is_scored_as_scikit_image_scores_it():
    truth = picture().repeat(2, 1, 1, 1)
    noisy = truth + torch.tensor([0.01, 0.1]).view(2, 1, 1, 1) * torch.randn_like(truth)
    for index, (x, y) in enumerate(zip(noisy[:, 0].numpy(), truth[:, 0].numpy(), strict=True)):
        psnr = skimage.metrics.peak_signal_noise_ratio(y, x, data_range=1)
        ssim = skimage.metrics.structural_similarity(
            y, x, data_range=1, gaussian_weights=True, use_sample_covariance=False
        )
        assert metrics.psnr(noisy, truth)[index] == pytest.approx(psnr, abs=1e-3)
        assert metrics.ssim(noisy, truth)[index] == pytest.approx(ssim, abs=1e-3)
        assert metrics.snr(x + 1, y) == pytest.approx(
            10 * np.log10(y.var() / (y - x).var()), abs=1e-3
        )


def test_alignment_finds_each_images_own_shift():
    image = picture(60, 64)[0]
    between = torch.lerp(image.roll(2, 1), image.roll(3, 1), 0.25)
    truth = torch.stack([image.roll((-10, 10), (1, 2)), between])
    images = torch.stack([image, image])
    assert metrics.aligned_mse(images, truth).max() < 1e-12
    assert metrics.error_ratio(images + 0.002, images + 0.001, truth).tolist() == pytest.approx(
        [4, 4], rel=0.01
    )


def test_similarity_ignores_shift_and_scale_but_not_a_flip():
    kernel = lopsided()
    moved = torch.nn.functional.pad(3 * kernel, (0, 4, 3, 0))
    assert metrics.kernel_similarity(moved, kernel) == pytest.approx(1, abs=1e-5)
    assert metrics.kernel_similarity(kernel.flip(0, 1), kernel) < 0.9


@pytest.mark.parametrize("name", ["im06_flit03.mat", "im02_ker03.mat"])
def test_levin_reads_both_releases_and_turns_the_kernel(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="holds no file"):
        datasets.Levin(tmp_path)
    savemat(tmp_path / name, {"x": np.ones((8, 9)), "y": np.zeros((8, 9)), "f": lopsided().numpy()})
    (sample,) = datasets.Levin(tmp_path)
    assert (sample.name, sample.sharp.mean(), sample.blurred.shape) == ("im2_k3", 1, (1, 8, 9))
    assert torch.equal(sample.kernel, lopsided().flip(0, 1))
