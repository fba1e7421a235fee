"""The subject's network as a method, which `Auto` takes under a field of lines and points."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from ...camera.observation import Observation
from ...core.cache import idle
from ...core.weights import shipped
from ...operators.base import Operator
from ...operators.field import Kernels, as_channels
from ...regions.map.reading import pitch_for
from ...solvers.driver import Callback, Report, iterate
from ..base import Deconvolution
from ..exposure.strays import strays_of
from ..network.copies import Copy
from ..problem import Problem
from .exposure import Exposure
from .network import STEPS, SubjectNetwork

_WEIGHTS = Path(__file__).with_name("weights.npz")
_PLANES = 330
"""About how many it holds at once, for grey as for colour."""
_USUAL_NOISE, _KNOWN_NOISES, _CAUTIONS = 0.018, (0.008, 0.035), (0.45, 6.0)
_LAST = 0.6
"""The factor on the last step's caution. By then the network has settled what moved."""


def cautions_for(noise: Tensor) -> list[Tensor]:
    """Each step's factor on the weights of its filters, which is at first one at the usual noise.

    It changes little over the levels that the network reads by itself, since bolder filters reach
    a soft background. Beyond them it follows the noise, as far as the network still works.
    """
    known = noise.clamp(*_KNOWN_NOISES)
    caution = (noise / known * (known / _USUAL_NOISE) ** 0.1).clamp(*_CAUTIONS)
    return [caution] * (STEPS - 1) + [_LAST * caution]


class Parting(Deconvolution):
    """Removes a subject's motion, and leaves the scene behind it, for calibrated photographs.

    It works on the copy that the map reads, and adds the change to the whole picture.
    """

    def _run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None
    ) -> tuple[Tensor, Report]:
        _, channels, *shape = observation.images.shape
        self.copies = _PLANES // channels
        assert not isinstance(kernel, Operator)
        # Before any copy, on which a hot pixel would no longer stand alone.
        whole, strays = observation, strays_of(observation, as_channels(kernel))
        if not idle(strays):
            whole = replace(whole, mask=whole.masked((~strays).to(whole.images)))
        if pitch_for(shape) == 1:
            return super()._run(whole, kernel, callback)
        whole = whole.normalised(whole.unit**0)
        copy = Copy(shape, pitch_for(shape))
        # The noise is mostly misfit, which does not average out.
        smaller = copy.of(whole).stating(noise=whole.camera.noise)

        def enlarged(image: Tensor) -> Tensor:
            return whole.images + copy.enlarged(image - smaller.images)

        watch = callback and (lambda done, image: callback(done, enlarged(image)))
        image, report = super()._run(smaller, copy.kernels(kernel), watch)
        return enlarged(image), report

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur = problem.convolution
        pictures, channels = problem.images.expand(-1, 3, -1, -1), problem.images.shape[1]
        mask = None if problem.mask is None else problem.mask.amin(1, keepdim=True)
        network = shipped(SubjectNetwork, _WEIGHTS, pictures)

        def view(image: Tensor) -> Tensor:
            image = image if blur.unknown else blur.frame.crop(image)
            return image if channels == 3 else image.mean(1, keepdim=True)

        loop = replace(problem.watching(view), iterations=min(self.iterations, STEPS))
        exposure = Exposure(pictures, mask, blur, problem.camera.gamma)
        cautions = cautions_for(problem.measured.band_noise)
        state, report = iterate(*network.stepping(exposure, cautions), loop)
        return view(state.image), report
