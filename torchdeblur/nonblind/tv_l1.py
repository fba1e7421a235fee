"""TV-L1 deconvolution."""

from ..terms.data import Absolute
from .tv import TV


class TVL1(TV):
    """Minimises Σ |k ∗ u − f| + weight × Σ |∇u|, which ignores impulse noise (Fong's eq. 4.1).

    The two shrinkages and the Fourier solve are those of eqs. 4.5, 4.8 and 4.12, with the conjugate
    that the last omits. Multipliers replace the thesis's growing penalties, so the iteration
    reaches the exact minimum, and the gradient's length is Euclidean. The options are `TV`'s.
    """

    default_iterations = 60
    default_data = Absolute
