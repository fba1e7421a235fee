"""A prior that is known only through samples (Rioux et al., §6)."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ..core.images import as_batch
from ..core.settings import count
from .priors import Prior


class Sampled(Prior):
    """The distribution of a set of example images, or of whatever a sampler draws.

    The restored image is a weighted mean of the samples.

    Args:
        source: Images `(N, C, H, W)` in [0, 1], or a function or module that returns n of them
            when called with n.
        batch_size: The samples drawn in each round.
        seed: Seeds the draws, so that two calls agree. Torch's own random state is left alone.
    """

    examples: Tensor | None

    def __init__(
        self, source: Tensor | Callable[[int], Tensor], batch_size: int = 64, seed: int = 0
    ) -> None:
        super().__init__()
        self.batch_size, self.seed = count("batch_size", batch_size, least=2), seed
        self.sampler = source if callable(source) else None
        self.register_buffer("examples", None if callable(source) else as_batch(source)[0])

    def draw(self, index: int, like: Tensor) -> Tensor:
        """The samples of round `index`. A set is walked in one shuffled order, again and again."""
        if self.examples is not None:
            order = torch.randperm(
                len(self.examples), generator=torch.Generator().manual_seed(self.seed)
            )
            size = min(self.batch_size, len(order))
            return self.examples[order[(index * size + torch.arange(size)) % len(order)]].to(like)
        assert self.sampler is not None
        with torch.random.fork_rng([like.device] if like.is_cuda else []):
            torch.default_generator.manual_seed(self.seed * 65537 + index)
            if like.is_cuda:
                torch.cuda.default_generators[like.get_device()].manual_seed(
                    self.seed * 65537 + index
                )
            return self.sampler(self.batch_size).to(like)


class Particles(Prior):
    """For each image of a batch, `points` `(B, M, pixels)` with `masses` `(B, M)` as logarithms."""

    def __init__(self, points: Tensor, masses: Tensor) -> None:
        super().__init__()
        self.points, self.masses = points, masses

    def _scores(self, t: Tensor) -> Tensor:
        return (self.points @ t.flatten(1)[..., None])[..., 0]

    def _blend(self, shares: Tensor, like: Tensor) -> Tensor:
        return (shares[:, None] @ self.points).view(like.shape)

    def log_mgf(self, t: Tensor) -> Tensor:
        return (self._scores(t) + self.masses).logsumexp(1) - self.masses.logsumexp(1)

    def mean(self, t: Tensor) -> Tensor:
        return self._blend((self._scores(t) + self.masses).softmax(1), t)

    def curvature(self, t: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        shares = (self._scores(t) + self.masses).softmax(1)

        def covariance(v: Tensor) -> Tensor:
            scores = self._scores(v)
            return self._blend(shares * (scores - (shares * scores).sum(1, keepdim=True)), v)

        # Of so low a rank, it has no typical eigenvalue but zero.
        return covariance, t.new_zeros(())

    def thinned(self, t: Tensor, size: int) -> Self:
        """The heaviest `size` − 1 points, and one that stands for the rest exactly at `t`."""
        scores = self._scores(t)
        order = (scores + self.masses).argsort(dim=1, descending=True, stable=True)
        kept = order[:, : size - 1]
        rest = (scores + self.masses).scatter(1, kept, -torch.inf)
        shares = rest.softmax(1)
        mass = rest.logsumexp(1, keepdim=True) - (shares * scores).sum(1, keepdim=True)
        points = self.points.take_along_dim(kept[..., None], 1)
        return type(self)(
            torch.cat([points, shares[:, None] @ self.points], 1),
            torch.cat([self.masses.gather(1, kept), mass], 1),
        )
