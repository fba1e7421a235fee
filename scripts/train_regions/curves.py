"""The lesson of the curve: the cross-entropy of the gamma, under kernels that are a bit wrong."""

import random
from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from cases import Drawn, blown_out, drawn, laboratory_camera, pocket_camera, toned
from scenes import Scenes
from streams import Pool, streamed
from torch import Tensor

from torchdeblur.camera.observation import observe
from torchdeblur.core.resampling import linear
from torchdeblur.regions.curve.evidence import evidence_of
from torchdeblur.regions.curve.network import GAMMAS, CurveNetwork

_SHOTS, _USES, _POOL = 4, 3, 60
"""Cameras for each scene, how often a picture is seen, and how many batches are kept."""


def _examples(own: Drawn, device: torch.device) -> list[Tensor]:
    """The evidence of some pictures, and their gammas."""
    sharp, true, given = (x.to(device) for x in own[:3])
    sharp, is_plain = sharp[torch.randperm(len(sharp))], random.random() < 0.4
    camera = laboratory_camera() if is_plain else pocket_camera()
    is_bent = random.random() < (0.35 if is_plain else 0.72)
    camera.gamma = (1.5, 2.5) if is_bent else (1, 1)
    # Linear data mostly look dark, but so does the dusk, and simulations blur bright pictures.
    is_dark = torch.rand_like(sharp[:, :1, :1, :1]) < (0.1 if is_bent else 0.4)
    sharp = sharp.where(~is_dark, sharp ** random.uniform(1.6, 2.3))
    sharp = blown_out(sharp) if random.random() < 0.12 else sharp
    shot = camera.shoot(sharp, kernel=true)
    blurred = toned(shot.blurred, random.uniform(-0.2, 0.6) * (is_bent and random.random() < 0.5))
    observation = observe((255 * blurred).round() / 255, None, None).calibrated()
    planes, traits = evidence_of(observation, given, 128, 2)
    return [planes.half(), traits, shot.camera.gamma]


def lesson(
    network: CurveNetwork, scenes: Scenes, device: torch.device, batch: int, workers: int
) -> Iterator[Tensor]:
    pool, classes = Pool(_POOL * batch, device), torch.tensor(GAMMAS, device=device)
    for own in streamed(partial(drawn, scenes, batch), workers):
        for _ in range(_SHOTS):
            pool.add(_examples(own, device))
            for _ in range(_USES):
                planes, traits, gamma = pool.drawn(batch)
                planes = (planes.mT if random.random() < 0.5 else planes).flip(
                    random.choice([3, 4])
                )
                wanted = linear((gamma[:, None].clamp_max(GAMMAS[-1]) - classes) / (GAMMAS[1] - 1))
                yield F.cross_entropy(network(planes, traits).float(), wanted)
