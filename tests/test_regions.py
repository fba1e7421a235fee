"""Each region gets the blur that it has, and what gets no better stays as it came."""

import json

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from scenes import blurred, close, elsewhere, picture, psnr, shake

import torchdeblur as td
from torchdeblur.blind.auto.candidates import Candidate, lead_of
from torchdeblur.blind.auto.pictures import Pictures
from torchdeblur.blind.auto.survey import survey_of
from torchdeblur.blind.auto.tuning import TUNING
from torchdeblur.camera.observation import observe
from torchdeblur.cli import main
from torchdeblur.core.kernels import in_one_window, resized_window
from torchdeblur.nonblind.auto import layers
from torchdeblur.operators import SpaceVariantBlur, disk_kernel, motion_kernel
from torchdeblur.operators.shapes import traced
from torchdeblur.regions.judge import sight
from torchdeblur.regions.map import flow
from torchdeblur.regions.map.flow import flow_of
from torchdeblur.regions.map.kernels import kernels_of
from torchdeblur.regions.map.reading import blur_map

INSIDE, BELOW = (..., slice(50, 110), slice(170, 230)), (..., slice(165, -12), slice(12, -12))


def pasted(kernel):
    """A sharp square on a blurred scene, and the scene."""
    scene = picture(280, 280, "astronaut").mean(1, keepdim=True)
    image = blurred(scene, kernel, 0.004)
    image[..., 25:135, 145:255] = picture(110, 110, "gravel")
    return image, scene


def shot(seed, side=256, **settings):
    torch.manual_seed(seed)
    still = {"shake": 0, "roll": 0, "lights": 0, "noise": 0.008, "sharpening": 0}
    return td.transforms.RandomCamera(**still | settings).shoot(picture(side, side, "astronaut"))


@pytest.mark.parametrize("kernel", [motion_kernel(51, 14.0, 30.0), disk_kernel(51, 4.0)])
def test_the_map_reads_a_line_and_a_disk(kernel):
    read = blur_map(blurred(picture(160, 170), kernel, 0.005))
    assert td.metrics.kernel_similarity(kernels_of(read, 1)[0][0, 0, 0], kernel) > 0.85


@pytest.mark.parametrize("rate", [0.09, 0.09j, 0])
def test_the_map_reads_a_zoom_and_a_turn_and_takes_no_line_for_one(rate):
    places = (torch.arange(7) + 0.5) * 40
    lines = rate * (places + 1j * places[:, None] - (110 + 160j)) + 12 * (not rate)
    along = lines.view(-1, 1) * torch.linspace(-0.5, 0.5, 100)
    field = traced(31, along.imag, along.real).view(7, 7, 31, 31)
    image = SpaceVariantBlur(field, (280, 280), "replicate")(picture(280, 280, "gravel"))
    found, lead = flow_of(blur_map(image + 0.004 * torch.randn_like(image)), 7)
    assert (lead > TUNING.flow_lead) == bool(rate)
    if rate:
        assert td.metrics.kernel_similarity(found[0, 0, 6], field[0, 6]) > 0.8


def test_two_subjects_before_a_sharp_scene_are_no_turn(monkeypatch):
    image = picture(280, 280, "gravel")
    for left, angle in (10, 30.0), (180, 150.0):
        box = ..., slice(80, 200), slice(left, left + 90)
        image[box] = blurred(image, motion_kernel(25, 20.0, angle), 0.004)[box]
    read = blur_map(image)
    assert flow_of(read, 7)[1] == 0
    monkeypatch.setattr(flow, "_MOST_SHARP", 1)
    assert flow_of(read, 7)[1] > TUNING.flow_lead


def test_a_fields_points_stay_and_do_not_thin_the_blur_beside_them():
    line = motion_kernel(15, 11.0, 30.0)
    sharp = picture(160, 160, "gravel")
    image = torch.cat([blurred(sharp, line, 0.004)[..., :80], sharp[..., 80:]], 3)
    field = torch.stack([line, resized_window(torch.ones(1, 1), (15, 15))])[None]
    result = td.deconvolve(image, SpaceVariantBlur(field, (160, 160)))
    whole = td.deconvolve(image, line)
    assert torch.equal(result[..., 88:], image[..., 88:])
    rim = ..., slice(45, 70)
    assert psnr(result[rim], sharp[rim]) > psnr(whole[rim], sharp[rim]) - 0.5


@pytest.mark.parametrize("seed", [0, 1])
def test_a_moving_subject_is_restored_and_its_background_stays_bit_for_bit(seed):
    image, truth, *_ = shot(seed, subject=12)
    result = td.deblur(image)
    assert psnr(result.image, truth) > psnr(image, truth) + 1
    assert (result.image == image).float().mean() > 0.3
    close(td.deconvolve(image, result.blur), result.image, 1e-4)


def test_defocus_that_grows_with_depth_gets_a_field():
    image, truth, *_ = shot(0, defocus=6)
    result = td.deblur(image)
    assert result.field is not None
    assert psnr(result.image, truth) > psnr(image, truth) + 2


@pytest.mark.parametrize("seed", range(3))
def test_an_uneven_motion_scores_higher_than_the_line_that_stands_for_it(seed):
    torch.manual_seed(seed)
    line = motion_kernel(21, 14.0, 30.0 * seed)
    uneven = line * torch.linspace(-0.4, 2.4, 21).relu()
    image = blurred(picture(160, 170), uneven := uneven / uneven.sum(), 0.005)
    scene = td.AutoEstimator()._scene(observe(image, None), None, None).calibrated()
    pictures = Pictures.of(scene, torch.zeros(1, 1, 20, 22))
    both = (
        Candidate(k[None, None], k[None, None, None], *torch.zeros(2, 1).bool())
        for k in (uneven, line)
    )
    assert lead_of(*both, pictures, torch.zeros(1)) > 0.015


def test_a_disk_too_wide_for_the_map_is_read_from_afar():
    image = blurred(picture(330, 340), disk_kernel(43, 19.0), 0.003)
    found = td.AutoEstimator(iterations=1, roll=False)(image)
    assert td.metrics.kernel_similarity(found, disk_kernel(43, 19.0)) > 0.95


def test_a_shake_under_grain_and_lights_is_not_called_sharp():
    harsh = {"shake": 30, "lights": 1, "noise": 0.05, "sharpening": 0.9, "grain": 0.6}
    images = torch.cat([shot(seed, 330, **harsh).blurred for seed in range(4)])
    assert survey_of(images.mean(1, keepdim=True), True).intent.content.max() < 0.3


def test_a_sharp_subject_stays_while_its_background_is_found_and_restored():
    image, scene = pasted(shake(19))
    with elsewhere():
        result = td.deblur(image)
    assert torch.equal(result.image[INSIDE], image[INSIDE])
    errors = (td.metrics.aligned_mse(x[BELOW], scene[BELOW]) for x in (image, result.image))
    assert next(errors) > 2 * next(errors)


def test_a_soft_background_is_meant_unless_a_region_names_it():
    image, scene = pasted(disk_kernel(15, 4.0))
    whole, named = (td.deblur(image, region=box) for box in (None, (150, 10, 120, 200)))
    assert torch.equal(whole.image, image)
    assert whole.verdict == ["sharp"]
    assert psnr(named.image[BELOW], scene[BELOW]) > psnr(image[BELOW], scene[BELOW]) + 2
    assert torch.equal(named.image[INSIDE], image[INSIDE])


def test_a_drawing_is_called_sharp_without_a_search(monkeypatch):
    monkeypatch.setattr("torchdeblur.blind.auto.search.one_kernel", None)
    page = Image.new("RGB", (900, 900), "white")
    ImageDraw.Draw(page).ellipse((150, 150, 700, 700), "gold", "black", 12)
    ImageDraw.Draw(page).text((150, 740), "A drawing", "navy", font_size=100)
    drawing = np.array(page.resize((300, 300), Image.Resampling.LANCZOS))
    result = td.deblur(drawing)
    assert result.verdict == "sharp"
    assert np.array_equal(result.image, drawing)


def test_mere_shading_is_no_blur():
    wheel = skimage.data.colorwheel()
    assert np.array_equal(td.deblur(wheel).image, wheel)


def test_the_subject_rings_only_if_that_is_asked_for():
    image, _ = pasted(shake(19))
    assert psnr(td.deconvolve(image, shake(19), subjects=False)[INSIDE], image[INSIDE]) < 20


@pytest.mark.parametrize("kind", ["smooth", "print on white"])
def test_a_subject_without_texture_is_kept_too(kind):
    image, _ = pasted(shake(19))
    if kind == "smooth":
        image[..., 25:135, 185:255] = torch.linspace(0.2, 0.5, 70)
    else:
        image[..., 25:135, 145:255] = torch.rand(55, 55).gt(0.15).kron(torch.ones(2, 2).bool())
    assert psnr(td.deconvolve(image, shake(19))[INSIDE], image[INSIDE]) > 45


def test_where_the_kernel_fits_everything_or_nothing_no_part_is_left():
    sharp = picture(160, 160)
    images = torch.cat([blurred(sharp, shake(), 0.004), sharp])
    judged, plain = (td.deconvolve(images, shake(), subjects=s) for s in (True, False))
    assert psnr(judged[:1], sharp) > psnr(plain[:1], sharp) - 0.05
    assert torch.equal(judged[1], plain[1])


def test_a_neighbours_long_kernel_does_not_hide_a_subject():
    image, _ = pasted(shake(19))
    kernels = in_one_window([shake(19), shake(151)], 2)[:, None]
    result = td.deconvolve(image.repeat(2, 1, 1, 1), kernels, iterations=1)
    assert torch.equal(result[:1][INSIDE], image[INSIDE])


def test_a_blurred_fence_is_no_subject():
    scene, kernel = picture(200, 200), motion_kernel(19, 9.0, 0.0)
    scene[..., 60:140, 60:140] = 0.5 + 0.4 * (2 * torch.pi * torch.arange(80) / 6.3).sin()
    image = blurred(scene, kernel, 0.004)
    judged, plain = (psnr(td.deconvolve(image, kernel, subjects=s), scene) for s in (True, False))
    assert judged > plain - 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_long_shake_that_has_not_gone_lowers_the_chance(seed):
    sharp, kernel = picture(330, 330, "astronaut"), shake(75, seed)
    image = blurred(sharp, kernel, 0.004)
    observation = observe(image, None, td.Camera(photograph=True)).calibrated()
    judged = layers.Layers(observation, kernel[None, None], False)
    assert judged._undone(image) < 0.5
    assert judged.joined(sharp)[1] > 0.9


def test_bands_of_rows_give_the_opinion_of_the_whole(monkeypatch):
    image, kernel = pasted(shake(19))[0], shake(19)[None, None]
    whole = sight.Sight(image, kernel, 1, None).opinion()
    monkeypatch.setattr(sight, "_BAND", 1)
    banded = sight.Sight(image, kernel, 1, None).opinion()
    assert (banded.cells.sigmoid() - whole.cells.sigmoid()).abs().mean() < 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"region": (0, 0, 40)}, "top, left, height and width"),
        ({"region": (0, 0, 8, 40)}, "height must be a whole number of at least 32"),
        ({"region": (10, 0, 40, 40)}, "does not lie within"),
        ({"strength": 1.5}, "from 0 to 1"),
    ],
)
def test_a_bad_region_or_strength_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        td.deblur(picture(), **options)


def test_the_command_takes_a_region_and_a_strength_and_shows_the_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = blurred(picture(130, 140), shake(9), 0.003)[0, 0].numpy()
    np.save("in.npy", image)
    flags = "--region 10,20,100,90 --strength 0.5 --report page.html --log log.jsonl".split()  # noqa: SIM905
    assert main(["in.npy", "-o", "out.npy", *flags]) == 0
    close(np.load("out.npy"), (image + td.deblur(image, region=(10, 20, 100, 90)).image) / 2, 1e-4)
    assert json.loads((tmp_path / "log.jsonl").read_text())["verdict"] == "deblurred"
    assert "Map of the blur" in (tmp_path / "page.html").read_text()
    assert main(["in.npy", "-o", "out.npy", "--strength", "0.4"]) == 1
