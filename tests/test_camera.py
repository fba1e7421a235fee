"""What is measured of the camera, what a caller may state, and the simulator."""

import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, close, every_method, lopsided, picture, psnr, shake

import torchdeblur as td
from torchdeblur.camera.curve import Curve
from torchdeblur.camera.observation import observe
from torchdeblur.camera.rims import rims
from torchdeblur.camera.spectrum import noise_in_zeros
from torchdeblur.operators import Blur, Gradient, gaussian_kernel
from torchdeblur.transforms import RandomCamera

QUIET = {"roll": 0, "gamma": 1, "lights": 0, "noise": 0, "grain": 0, "shot": 0, "sharpening": 0}
QUIET |= {"quality": None}


def measured(image):
    return observe(image, None).calibrated()


def ramp():
    return torch.linspace(0.1, 0.8, 300).expand(1, 1, 280, 300)


def test_white_noise_is_read_at_its_level():
    found = measured(ramp() + 0.02 * torch.randn(1, 3, 280, 300))
    assert found.measured.band_noise.item() == pytest.approx(0.02, rel=0.12)
    assert found.camera.grain < 0.2
    assert abs(found.camera.shot) < 0.2


def test_smooth_noise_is_not_mistaken_for_none():
    found = measured(RandomCamera(**QUIET | {"shake": 0, "noise": 0.03, "grain": 0.7})(ramp()))
    assert found.camera.grain.item() == pytest.approx(0.7, abs=0.2)
    assert found.measured.band_noise > 3 * found.measured.noise


def test_photon_noise_grows_with_the_brightness():
    assert measured(torch.poisson(2000 * ramp())).camera.shot.item() == pytest.approx(1, abs=0.3)


def test_a_kernels_zeros_show_the_noise_under_texture_and_a_wrong_kernels_show_more():
    image = blurred(picture(256, 256, "gravel"), shake(21), 0.004)
    right, wrong = (
        noise_in_zeros(Gradient()(image)[:, 0], torch.ones_like(image), k, torch.ones(1, 1, 1, 1))[
            0
        ]
        for k in (shake(21)[None, None], shake(21, 5)[None, None])
    )
    assert right.item() == pytest.approx(0.004, rel=0.3)
    assert min(wrong, measured(image).measured.band_noise) > 1.5 * right


@pytest.mark.parametrize("lamp", [False, True])
def test_a_bright_wall_is_no_clipping_and_hides_no_lamp(lamp):
    wall = 0.92 + 0.008 * torch.randn(1, 1, 200, 200)
    wall[..., :20, :20] = 1.0 if lamp else 0.92
    assert measured(wall).camera.clipping == lamp


def test_an_enlarged_picture_is_found_to_be_oversampled():
    small = blurred(picture(250, 250), shake(15))
    large = F.interpolate(small, scale_factor=4, mode="bicubic") + 0.004 * torch.randn(1000, 1000)
    assert measured(large).camera.oversampling == 2
    assert measured(small.repeat(1, 1, 4, 4)).camera.oversampling == 1


def test_saturation_is_told_from_bright_paper():
    scene = picture(128, 128) + 0.01 * torch.randn(128, 128)
    assert measured((1.5 * scene).clamp_max(1)).camera.clipping
    assert not measured(scene.clamp_max(0.6) + 0.005 * torch.randn(128, 128)).camera.clipping


def test_a_highlights_smooth_shoulder_is_not_saturated():
    ramp = torch.linspace(0.85, 1.05, 200).expand(1, 1, 100, -1).clamp_max(1)
    assert measured(ramp).saturated()[..., 150:].all()
    assert not measured(ramp).saturated()[..., :140].any()


def test_the_curve_is_undone_exactly():
    curve, values = Curve(torch.tensor(2.2), torch.tensor(0.4)), torch.linspace(-0.2, 3, 999)
    close(curve.values(curve.light(values)), values, 1e-5)


@pytest.mark.parametrize("gamma", [1.0, 2.2])
def test_the_curve_is_measured(gamma):
    light = picture(256, 256, "astronaut") ** gamma
    image = blurred(light, shake(17)).relu() ** (1 / gamma) + 0.003 * torch.randn(3, 256, 256)
    assert (td.deblur(image).camera.gamma > 1) == (gamma > 1)


@every_method
@pytest.mark.parametrize("cluster", [1, 2])
def test_hot_pixels_move_no_level_or_weight(method, cluster):
    image = 0.02 * blurred(picture(40, 120), lopsided(), 0.01)
    faulty = image.clone()
    faulty[..., 20 : 20 + cluster, 110 : 110 + cluster] = 1
    close(observe(faulty, None).measured[:3], observe(image, None).measured[:3], 1e-4)
    clean, other = (td.deconvolve(x, lopsided(), method) for x in (image, faulty))
    assert psnr(50 * other[..., 10:60], 50 * clean[..., 10:60]) > 35


def test_a_star_is_no_hot_pixel():
    image = 0.001 * torch.randn(1, 1, 40, 40)
    image[..., 18:23, 18:23] += gaussian_kernel(5, 0.7)
    assert observe(image, None).measured.white == image.max()


def test_a_stated_camera_is_used_and_reported():
    image = (255 * blurred(picture(96, 96), shake(), 0.003))[0, 0].numpy()
    stated = td.Camera(gamma=2.2, noise=3.0, white=255.0, clipping=True)
    result = td.deblur(image, 13, camera=stated)
    assert (result.camera.gamma, result.camera.noise) == pytest.approx((2.2, 3.0))
    assert (result.camera.white, result.camera.clipping, result.camera.oversampling) == (
        255,
        True,
        1,
    )
    options = {"noise": 3.0}
    rest = td.Camera(gamma=2.2, white=255.0, clipping=True)
    close(
        td.deblur(image, 13, td.AutoEstimator(**options), td.Auto(**options), camera=rest).image,
        result.image,
    )


def test_the_reported_camera_gives_the_same_restoration():
    image = blurred(picture(96, 96, "astronaut"), shake(), 0.003)
    result = td.deblur(image, 13)
    close(td.deconvolve(image, result.kernel, camera=result.camera), result.image)


@pytest.mark.parametrize("method", ["auto", "tv"])
def test_each_image_of_a_list_has_its_own_stated_part(method):
    images, noise = (
        [picture(40, 40)[0], picture(30, 50)[0], picture(40, 40)[0]],
        torch.tensor([0.01, 0.02, 0.05]),
    )
    results = td.deconvolve(images, lopsided(), method, camera=td.Camera(noise=noise))
    for image, level, result in zip(images, noise, results, strict=True):
        close(result, td.deconvolve(image, lopsided(), method, noise=level))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.Camera(gamma=0), "gamma must be"),
        (lambda: td.Camera(noise=-1), "noise must be"),
        (lambda: td.Camera(white="255"), "white must be a number"),
        (lambda: td.Camera(clipping=255), "True or False"),
        (lambda: td.deblur(picture(), camera={"gamma": 1}), "must be a Camera"),
        (lambda: td.deblur(picture(), camera=td.Camera(gamma=torch.ones(3))), "3 values"),
        (lambda: RandomCamera(shake=(9, 3)), "rising range"),
    ],
)
def test_a_bad_camera_is_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("roll", [0, 1e-4])
def test_a_shots_kernel_is_its_blur(roll):
    images = picture(60, 70, "astronaut").repeat(2, 1, 1, 1)
    shot = RandomCamera(**QUIET | {"shake": 9, "roll": roll}).shoot(images)
    assert (
        psnr(
            Blur(shot.kernel, (60, 70), "reflect")(images)[..., 6:-6, 6:-6],
            shot.blurred[..., 6:-6, 6:-6],
        )
        > 45
    )
    assert not torch.equal(*shot.kernel)
    close(shot.sharp, images)


def test_roll_blurs_the_corners_otherwise_than_the_centre():
    image = picture(120, 120, "gravel")
    shot = RandomCamera(**QUIET | {"shake": 12, "roll": 0.8}).shoot(image)
    error = (Blur(shot.kernel, (120, 120), "reflect")(image) - shot.blurred).abs()
    assert error[..., 8:28, 8:28].mean() > 3 * error[..., 50:70, 50:70].mean()


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_the_whole_camera_repeats_under_a_seed_and_keeps_the_type(name):
    image, pictures = (255 * picture(50, 70, name)).byte(), []
    for _ in range(2):
        torch.manual_seed(3)
        pictures.append(RandomCamera(shake=8, lights=1)(image))
    assert torch.equal(*pictures)
    assert (pictures[0].dtype, pictures[0].shape) == (torch.uint8, image.shape)
    assert (pictures[0] > 250).float().mean() > (image > 250).float().mean()


def test_a_line_drawn_along_the_frame_is_found_and_no_plain_edge_is():
    image = blurred(picture(80, 80), shake(9), 0.005)
    framed = image.clone()
    framed[..., :2, :] = 0
    found, nothing = (rims(x, torch.ones(1, 1, 1, 1)) for x in (framed, image))
    assert found[..., :2, :].all()
    assert not found[..., 2:, :].any()
    assert not nothing.any()
