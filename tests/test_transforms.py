import kornia
import pytest
import torch
from scenes import blurred, picture, psnr, shake
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchdeblur.transforms import Deblur, RandomBlur


def eight_bit():
    return (255 * picture(name="astronaut")[0]).byte()


@pytest.mark.parametrize(
    "transform",
    [
        *(RandomBlur(7, shape=s) for s in ("shake", "motion", "disk", "gaussian")),
        Deblur(kernel=shake(5)),
    ],
)
def test_only_the_first_image_changes_and_keeps_its_type(transform):
    image, mask = (
        tv_tensors.Image(eight_bit()),
        tv_tensors.Mask(torch.ones(40, 48, dtype=torch.uint8)),
    )
    sample = {"mask": mask, "image": image, "target": image, "label": 3}
    result = v2.Compose([transform])(sample)
    assert (type(result["image"]), result["image"].dtype) == (tv_tensors.Image, torch.uint8)
    assert 10 < psnr(result["image"] / 255, image / 255) < 45
    assert all(result[key] is sample[key] for key in ("mask", "target", "label"))
    assert transform(v2.functional.to_pil_image(eight_bit())).size == (48, 40)


def test_random_blur_gives_the_kernels_that_it_used():
    sharp = picture().repeat(2, 1, 1, 1)
    images, kernels = RandomBlur(9, noise=0.02).with_kernel(sharp)
    assert not torch.equal(kernels[0], kernels[1])
    assert (images - blurred(sharp, kernels)).std().item() == pytest.approx(0.02, rel=0.05)


class Pairs(torch.utils.data.Dataset):
    transform = v2.Compose([RandomBlur(7), Deblur(7)])

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.transform(picture()[0], picture()[0])


def test_workers_draw_their_own_blurs():
    (first, target), (second, _) = DataLoader(Pairs(), num_workers=2)
    assert torch.equal(target, picture())
    assert not torch.equal(first, second)


def test_works_inside_a_kornia_pipeline():
    sharp = picture(64, 64)
    image = blurred(sharp, shake()).requires_grad_()
    pipeline = kornia.augmentation.ImageSequential(
        Deblur(kernel=shake()), kornia.augmentation.RandomHorizontalFlip(p=1)
    )
    result = pipeline(image)
    assert psnr(result.detach().flip(-1), sharp) > psnr(image.detach(), sharp) + 3
    assert result.requires_grad


def test_a_plain_mask_before_the_image_is_left_alone():
    mask, image = RandomBlur(5)(torch.ones(40, 48, dtype=torch.long), picture()[0])
    assert (mask == 1).all()
    assert not torch.equal(image, picture()[0])
