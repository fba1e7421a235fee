"""Total variation deconvolution."""

from torch import Tensor

from ..core.settings import Setting, resolve, varies
from ..operators.differences import squared_length
from ..solvers.driver import Report
from ..terms.data import DataTerm, Squared
from ..terms.penalties import Penalty, TotalVariation
from .admm import admm, gradient_split
from .base import Deconvolution
from .problem import Problem, default_weight


class TV(Deconvolution):
    """Minimises ½ ‖k ∗ u − f‖² + weight × Σ |∇u| by ADMM, with |∇u| taken over all channels.

    Args:
        weight: The regulariser's weight. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        threshold: The length by which a step shrinks gradients. It sets the speed of convergence
            and not the minimum.
        coupling: ADMM's penalty on the data term, which also sets only the speed.
        data: A data term in place of the squared error.
        penalty: A penalty in place of the total variation.
    """

    default_iterations = 30
    weight: Setting | None
    noise: Setting | None
    threshold: Setting
    coupling: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        threshold: Setting = 0.1,
        coupling: Setting | None = None,
        data: DataTerm | None = None,
        penalty: Penalty | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(weight=weight, noise=noise)
        self.configure(above=0, threshold=threshold, coupling=coupling)
        self.data = Squared() if data is None else data
        self.penalty = TotalVariation() if penalty is None else penalty

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        return self.at_weight(problem, self._weight(problem))

    def _weight(self, problem: Problem) -> Setting:
        return (
            default_weight(problem, self.data, self.noise) if self.weight is None else self.weight
        )

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        roughness = problem.roughness(
            image, self.penalty, self._weight(problem), problem.is_periodic
        )
        return problem.misfit(image, self.data) + roughness

    def at_weight(self, problem: Problem, weight: Setting) -> tuple[Tensor, Report]:
        def at(setting: Setting, index: int) -> Tensor:
            return resolve(setting, problem.observed, index)

        def shrink(gradient: Tensor, _: Tensor, index: int) -> Tensor:
            step = at(self.threshold, index)
            return gradient * self.penalty.shrinkage(squared_length(gradient), step)

        split = gradient_split(problem, shrink, lambda n: at(weight, n) / at(self.threshold, n))
        return admm(
            problem,
            self.data,
            [split],
            coupling=self.coupling,
            varying=varies(weight, self.threshold),
        )
