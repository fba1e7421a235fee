"""The network that parts a moving subject from its scene."""

import pytest
import torch
from scenes import blurred, close, picture, psnr

import torchdeblur as td
from torchdeblur.core.kernels import resized_window
from torchdeblur.nonblind.auto.subjects import of_subjects
from torchdeblur.operators import SpaceVariantBlur, disk_kernel, motion_kernel
from torchdeblur.regions.cover import is_a_subjects
from torchdeblur.regions.judge.network import share_of
from torchdeblur.regions.map import reading

SHAPE, POINT = (128, 160), resized_window(torch.ones(1, 1), (15, 15))
PHOTO = td.Camera(photograph=True, gamma=1)


def passing(angle=0.0):
    """A bar that moves before a scene, the sharp picture, and a field of its line and points."""
    line, alpha = motion_kernel(15, 13.0, angle), torch.zeros(1, 1, *SHAPE)
    alpha[..., 20:110, 25:55] = 1
    front, back = 0.5 * picture(*SHAPE, "astronaut"), picture(*SHAPE, "coffee")
    image = blurred(alpha * front, line, 0.003) + (1 - blurred(alpha, line)) * back
    return image, back.lerp(front, alpha), torch.stack([line, line, POINT, POINT])[None]


def restored(image, field, **options):
    blur = SpaceVariantBlur(field, SHAPE)
    return td.deconvolve(image, blur, camera=PHOTO, **options)


@pytest.mark.parametrize(("angle", "channels"), [(0.0, slice(3)), (35.0, slice(1))])
def test_the_scene_is_taken_out_of_the_smear(angle, channels):
    image, sharp, field = passing(angle)
    image, sharp = image[:, channels], sharp[:, channels]
    result = restored(image, field)
    assert psnr(result, sharp) > psnr(restored(image, field, learned=False), sharp) + 2
    assert torch.equal(result[..., 120:], image[..., 120:])


def test_a_subject_is_followed_into_the_points_beside_its_lines_but_no_farther():
    line, sharp = motion_kernel(15, 13.0, 0.0), picture(*SHAPE, "astronaut")
    image = blurred(sharp, line, 0.003)
    result = restored(image, torch.stack([line, line, POINT, POINT])[None])
    near = ..., slice(84, 100)
    assert psnr(result[near], sharp[near]) > psnr(image[near], sharp[near]) + 2
    assert torch.equal(result[..., 128:], image[..., 128:])


def kept(read, change, points=0):
    """The share in each cell of a row, for numbers that hold in each column of 64 pixels."""

    def cells(numbers):
        return (torch.zeros(1, 1, 8, 5) + torch.tensor(numbers)).repeat_interleave(8, 3)

    fine, smooth = torch.randn(64, 320), torch.arange(320).div(8).sin()
    sizes = cells(change).repeat_interleave(8, 2).repeat_interleave(8, 3)
    change = sizes.relu() * fine + (-sizes).relu() * smooth
    return share_of(of_subjects(cells(read), cells(points), change))[0, 0, 4, 4::8].tolist()


@pytest.mark.parametrize("contrast", [0.05, 0.005])
def test_a_soft_background_beside_a_subject_stays(contrast):
    # A negative size stands for a smooth change.
    change = [-contrast, contrast, -contrast, -contrast, -contrast]
    assert kept([8, 8, 8, -5, -5], change) == [0, 1, 0, 0, 0]


def test_a_subject_that_the_field_leaves_out_does_not_count_against_a_fainter_one():
    change = [0.004, 0.004, 0.004, 0.1, 0.1]
    assert kept([-5, 2, -5, -5, 9], change, [0, 0, 1, 1, 1]) == [0, 1, 0, 0, 0]


def test_a_subjects_curve_is_the_usual_one_unless_it_is_stated():
    image, _, field = passing()
    image, blur = image.relu() ** (1 / 2.2), SpaceVariantBlur(field, SHAPE)
    found, usual, stated = (
        td.deconvolve(image, blur, camera=td.Camera(photograph=True, gamma=gamma))
        for gamma in (None, 2.2, 1.5)
    )
    close(found, usual, 0.005)
    assert (stated - usual).abs().max() > 0.05


def test_a_higher_noise_gives_a_smoother_subject():
    image, _, field = passing()
    results = (restored(image, field, noise=noise) for noise in (0.005, 0.03, 0.15))
    bold, usual, smooth = (x[..., 30:100, 30:50].diff().std() for x in results)
    assert bold > 1.05 * usual > 1.05**2 * smooth


def test_it_does_not_notice_its_batch_and_has_gradients():
    image, _, field = passing()
    disks = torch.stack([disk_kernel(15, 3.0)] * 2 + [POINT] * 2)[None]
    image.requires_grad_()
    both = restored(image.repeat(2, 1, 1, 1), torch.stack([disks, field]))
    close(both[1:].detach(), restored(image.detach(), field))
    (slope,) = torch.autograd.grad(both[1].square().sum(), image)
    assert slope.isfinite().all()
    assert (slope - 2 * image).abs().max() > 0.05


def test_a_large_picture_takes_the_change_of_its_copy(monkeypatch):
    monkeypatch.setattr(reading, "_MOST_PIXELS", 1e4)
    image, sharp, field = passing()
    seen, image, sharp = [], 0.3 * image, 0.3 * sharp
    plain = psnr(image, sharp)
    image[..., 60, 40] = 1
    result = restored(image, field, callback=lambda _, x: seen.append(x.shape))
    assert seen == [image.shape] * 3
    assert psnr(result, sharp) > plain + 2
    assert result[..., 60, 40].max() < 0.3


def test_a_rounded_field_keeps_its_points():
    image, _, field = passing(20.0)
    close(restored(image, field.round(decimals=3)), restored(image, field), 0.03)


def test_only_short_lines_among_points_are_a_subjects():
    line, disk = motion_kernel(15, 13.0, 20.0), disk_kernel(15, 4.0)
    uneven = line * torch.linspace(0, 2, 15)
    pairs = (line, POINT), (line, line), (disk, POINT), (uneven, POINT), (POINT, POINT)
    fields = torch.stack([torch.stack(pair) for pair in pairs])
    assert is_a_subjects(fields, SHAPE).flatten().tolist() == [True, False, False, False, False]
    long = torch.stack([motion_kernel(81, 75.0, 0.0), resized_window(POINT, (81, 81))])[None]
    assert not is_a_subjects(long, (600, 800))
    assert is_a_subjects(long, (3000, 4000))
