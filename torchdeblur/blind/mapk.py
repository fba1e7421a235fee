"""MAP_k: the likeliest kernel, with the sharp image integrated out."""

from typing import NamedTuple

from torch import Tensor

from ..core.names import one_of
from ..core.settings import Setting, resolve
from ..terms.mixture import GaussianMixture
from .base import Fit, KernelSize, Scene
from .kernel_step import KernelFit
from .marginal import Marginal
from .posterior import Belief, gaussian_energy, gaussian_fit
from .pyramid import Level


class _State(NamedTuple):
    """The `kernel` after an M-step, and the E-step before it with the kernel and noise it had."""

    kernel: Tensor
    belief: Belief
    previous: Tensor
    noise: Tensor


class MAPk(Marginal):
    """Maximises p(k | ∇y) by EM (Levin et al. 2011; Fong's §3.3).

    The E-step finds the mean and the variance of the sharp gradients. The M-step minimises
    E ‖k ∗ ∇x − ∇y‖² / 2η² + weight × ‖k‖₀ over k ≥ 0. The variance's share of that expectation is
    all that separates it from the naive MAP. `solve` reports the free energy as its `objective`.

    It starts from 3 × 3 equal taps at the coarsest scale. The usual two taps are lopsided, and EM
    then finds only one side of a ring.

    Args:
        prior: `"mixture"` or a `GaussianMixture`; or one Gaussian, whose E-step is exact:
            `"gaussian"` fits the image's derivatives, and `"gaussian-image"` the image itself, as
            the thesis does (eqs. 3.18 to 3.24).
        noise: The sensor's noise, in the image's units. Measured if not given.
        weight: The cost of a non-zero tap, in nats (eq. 3.33).
        covariance: False drops the variance from the mixture's M-step, to show what it is for.
    """

    weight: Setting

    def __init__(
        self,
        *,
        prior: str | GaussianMixture = "mixture",
        noise: Setting | None = None,
        weight: Setting = 1.0,
        covariance: bool = True,
        kernel_size: KernelSize | None = None,
        iterations: int | None = Marginal.default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(
            prior=None if isinstance(prior, str) else prior,
            noise=noise,
            kernel_size=kernel_size,
            iterations=iterations,
            tolerance=tolerance,
            data_range=data_range,
            differentiated=differentiated,
        )
        names = "mixture", "gaussian", "gaussian-image"
        name = one_of("prior", prior, names) if isinstance(prior, str) else "mixture"
        self.gaussian, self.on_image = name != "mixture", name == "gaussian-image"
        if self.gaussian and not covariance:
            raise ValueError("covariance=False applies to the mixture prior only")
        self.configure(weight=weight)
        self.covariance = covariance

    def maximise(self, fit: KernelFit, kernel: Tensor, noise: Tensor) -> Tensor:
        """Eqs. 3.34 to 3.37, with β where they print 1 / β and the threshold 2λ / β."""
        kernel, cost = fit.solve(kernel, 30), resolve(self.weight, kernel) * noise**2
        coupling = fit.curvature / 4
        for _ in range(3):
            sparse = kernel * (kernel.square() * coupling >= 2 * cost)
            kernel, coupling = fit.plus(coupling, coupling * sparse).solve(kernel, 8), 2 * coupling
        return kernel * (kernel.square() * coupling >= 2 * cost)

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        schedule = [n.expand(kernel.shape[0], 1, 1, 1) for n in self.noise_schedule(level, scene)]
        variance = (self.prior.weights @ self.prior.variances).to(kernel)

        def step(state: _State, index: int) -> _State:
            kernel, belief, noise = state.kernel, state.belief, schedule[index]
            if self.gaussian:
                fit = gaussian_fit(level, kernel, noise, variance, self.on_image)
            else:
                belief = self.expect(level, belief.mean, kernel, noise)
                fit = belief.kernel_fit(level, kernel, self.covariance)
            return _State(self.maximise(fit, kernel, noise), belief, kernel, noise)

        start = _State(kernel, Belief.initial(level, self.prior), kernel, schedule[0])
        last, report = self.alternate(step, start, scene.loop)
        if self.gaussian:
            energy = gaussian_energy(level, last.previous, last.noise, variance, self.on_image)
        else:
            energy = last.belief.free_energy(level, self.prior, last.previous, last.noise)
        return Fit(self.tidied(level, last.kernel), report, energy)
