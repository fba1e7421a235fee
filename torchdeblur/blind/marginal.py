"""What the estimators that integrate out the sharp image share."""

from torch import Tensor

from ..core.casting import cast_like
from ..core.settings import Setting
from ..solvers.batch import peak
from ..terms.mixture import GaussianMixture
from .base import CoarseToFine, Fit, KernelSize, Scene
from .islands import without_islands
from .kernel_step import project
from .posterior import Belief
from .pyramid import Level


class Marginal(CoarseToFine):
    """Base of `MAPk` and `Fergus`: the prior on gradients, the noise schedule and the E-step.

    The model's noise must cover more than the sensor's: it also absorbs the error of the kernel so
    far. So it has a floor that is higher at coarser scales, and it falls by a third at each scale.

    Args:
        prior: A `GaussianMixture` of gradients. By default the shipped one.
        noise: The sensor's noise as a standard deviation, in the image's units. Measured if not
            given.
    """

    default_iterations = 11
    rounds = 6
    cg_steps = 4
    noise: Setting | None

    def __init__(
        self,
        *,
        prior: GaussianMixture | None = None,
        noise: Setting | None = None,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.configure(noise=noise)
        self.prior = GaussianMixture.of_gradients() if prior is None else prior
        if not isinstance(self.prior, GaussianMixture) or self.prior.variances.shape[1] != 1:
            raise ValueError("the prior must be a GaussianMixture of gradients, in one dimension")

    def estimate(self, scene: Scene) -> Fit:
        view = self.view()
        view.prior = cast_like(self.prior, scene.images)
        return super(Marginal, view).estimate(scene)

    def tidied(self, level: Level, kernel: Tensor) -> Tensor:
        """The kernel at the end of a level, the only time that it is normalised."""
        # In a coarse window a faint tap is more often the scene's structure than the blur's.
        faint = 0.1 if level.depth and max(level.size) <= 9 else 0.02
        return without_islands(project(kernel, faint * peak(kernel)), 0.03)

    def noise_schedule(self, level: Level, scene: Scene) -> list[Tensor]:
        # A difference doubles the noise's variance, and each coarser level halves it.
        last = (
            2 * scene.noise(self.noise).square() / 2**level.depth + (0.007 * 1.5**level.depth) ** 2
        ).sqrt()
        steps = scene.loop.iterations
        return [last * 1.5 ** ((steps - 1 - n) / max(steps - 1, 1)) for n in range(steps)]

    def expect(
        self,
        level: Level,
        mean: Tensor,
        kernel: Tensor,
        noise: Tensor,
        spread: Tensor | None = None,
    ) -> Belief:
        """The E-step. It starts from broad precisions: the last step's would pin its edges."""
        belief = Belief.initial(level, self.prior)._replace(mean=mean)
        return belief.updated(level, self.prior, kernel, spread, noise, self.cg_steps, self.rounds)
