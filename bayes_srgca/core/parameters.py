"""The layouts in which every engine returns its parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints

PAPER_BLOCKS = ("beta", "theta", "random_cov")
# A batch has about this many draws × rows, and at most this many draws.
_BATCH_VALUES, _BATCH_DRAWS = 20_000, 500


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the parameters, as named blocks with the draws along their first axis.

    Attributes
    ----------
    beta : (draws, coefficients) array
    theta : (draws, columns of σ's basis) array
    random_cov : (draws, effects, effects) array
        Positive semi-definite; it may be singular.
    others : dict of (draws, size) arrays
        The blocks that a family, a correlation or learnt smoothness adds.
    """

    beta: Floats
    theta: Floats
    random_cov: Floats
    others: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, blocks: Mapping[str, Floats]) -> "Draws":
        """Gather named blocks."""
        others = {name: values for name, values in blocks.items() if name not in PAPER_BLOCKS}
        return cls(blocks["beta"], blocks["theta"], blocks["random_cov"], others)

    @classmethod
    def join(cls, parts: Sequence["Draws"]) -> "Draws":
        """Return the draws of `parts`, one after another."""
        blocks = [part.blocks for part in parts]
        return cls.of({name: np.concatenate([b[name] for b in blocks]) for name in blocks[0]})

    @property
    def blocks(self) -> dict[str, Floats]:
        """Every block, by name."""
        return {name: getattr(self, name) for name in PAPER_BLOCKS} | dict(self.others)

    @property
    def finite(self) -> Bools:
        """Which draws hold no NaN and no infinity."""
        sums = [each.sum(axis=tuple(range(1, each.ndim))) for each in self.blocks.values()]
        return np.isfinite(np.sum(sums, axis=0))

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, which: slice | Ints | Bools) -> "Draws":
        return self.map(lambda values: np.ascontiguousarray(values[which]))

    def batches(self, cost: int) -> Iterator[tuple[Ints, "Draws"]]:
        """Yield the finite draws, with their places, a few at a time; one draw has `cost` rows.

        Small batches bound the memory, and let Ctrl-C through between kernels.
        """
        finite = np.flatnonzero(self.finite)
        size = min(max(_BATCH_VALUES // max(cost, 1), 1), _BATCH_DRAWS)
        for first in range(0, len(finite), size):
            which = finite[first : first + size]
            yield which, self[which]

    def map(self, function: Callable[[Floats], Floats]) -> "Draws":
        """Apply `function` to each block."""
        return Draws.of({name: function(values) for name, values in self.blocks.items()})

    def mean(self) -> "Draws":
        """Return the average as a single draw; it keeps every shape."""
        return self.map(lambda values: values.mean(axis=0, keepdims=True))

    def random_root(self, blocks: Sequence[slice] = (slice(None),)) -> Floats:
        """Return R with R Rᵀ = B for each draw, also where B is singular or badly scaled.

        Like B, it is zero outside the diagonal `blocks`.
        """
        root = np.zeros(self.random_cov.shape)
        for block in blocks:
            cov = self.random_cov[:, block, block]
            sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
            unit = np.where(sd > 0, sd, 1.0)
            values, vectors = np.linalg.eigh(cov / (unit[:, :, None] * unit[:, None, :]))
            lengths = np.sqrt(np.maximum(values, 0.0))[:, None, :]
            root[:, block, block] = sd[:, :, None] * vectors * lengths
        return root


@dataclass(frozen=True, eq=False)
class PointFit:
    """One estimate of the parameters, with the record of how it was reached.

    Attributes
    ----------
    beta : (coefficients,) array
    theta : (columns of σ's basis,) array
    random_cov : (effects, effects) array
    effects : (subjects, effects) array
        The predicted random effects.
    converged : bool
    singular : bool
        Whether `random_cov` has less than full rank.
    history : (iterations,) array
        The quantity that the stopping rule watches, at each iteration.
    message : str
        Why the fit stopped, where it did not converge.
    others : dict of arrays
        The further blocks of `Draws`.
    """

    beta: Floats
    theta: Floats
    random_cov: Floats
    effects: Floats
    converged: bool = True
    singular: bool = False
    history: Floats = field(default_factory=lambda: np.empty(0))
    message: str = ""
    others: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def draws(self) -> Draws:
        """The estimate as a single draw."""
        single = Draws(self.beta, self.theta, self.random_cov, self.others)
        return single.map(lambda values: values[None])
