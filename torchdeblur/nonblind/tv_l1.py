"""TV-L1 deconvolution."""

from ..core.settings import Setting
from ..terms.data import Absolute, DataTerm
from ..terms.penalties import Penalty
from .tv import TV


class TVL1(TV):
    """Minimises Σ |k ∗ u − f| + weight × Σ |∇u|, which ignores impulse noise (Fong's eq. 4.1).

    The two shrinkages and the Fourier solve are those of eqs. 4.5, 4.8 and 4.12, with the conjugate
    that the last omits. Multipliers replace the thesis's growing penalties, so the iteration
    reaches the exact minimum, and the gradient's length is Euclidean.

    Args:
        data: A data term in place of the L1 norm.
    """

    default_iterations = 60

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
        super().__init__(
            weight=weight,
            noise=noise,
            threshold=threshold,
            coupling=coupling,
            data=Absolute() if data is None else data,
            penalty=penalty,
            iterations=iterations,
            tolerance=tolerance,
            data_range=data_range,
            boundary=boundary,
            ndim=ndim,
            checkpoint=checkpoint,
            memory=memory,
        )
