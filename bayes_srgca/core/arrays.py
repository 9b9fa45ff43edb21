"""The checked arrays that both engines take."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.splines.shapes import SigmaBasis

Index = Literal["none", "column", "marginal", "conditional"]

#: σ is kept above this share of the pilot fit's residual SD, as the likelihood can be unbounded.
FLOOR_SHARE = 1e-4
#: Below this many times its floor, σ counts as resting on it.
ON_FLOOR = 3


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays of y = x·β + z·b + ε, with b ~ N(0, B) and ε ~ N(0, σ(v)²).

    Arrays are C-contiguous, and rows are grouped by subject. Without random effects, `z` has
    no column, each row is its own subject, and a mean index is ``"marginal"``.

    Attributes
    ----------
    y : (rows,) array
        The response on the model's scale, after any log or square root.
    x : (rows, coefficients) array
    z : (rows, effects) array
    starts : (subjects + 1,) array
        Subject i has rows ``starts[i]`` up to ``starts[i + 1]``.
    nonnegative : (coefficients,) array
        The entries of β that a shape keeps at or above zero.
    column : (rows,) array
        σ's index where `index` is ``"column"``; zeros otherwise.
    index : str
        What σ is a function of.
    sigma : SigmaBasis
    sigma_floor : float
        The least σ that a fit may reach.
    level : (rows,) array
        Which of σ's curves each row follows; by default the first.
    curved : bool
        Whether the mean has a convex or concave spline, whose columns are nearly collinear.
    """

    y: Floats
    x: Floats
    z: Floats
    starts: Ints
    nonnegative: Bools
    column: Floats
    index: Index = "none"
    sigma: SigmaBasis = field(default_factory=SigmaBasis)
    sigma_floor: float = 0.0
    level: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    curved: bool = False

    def __post_init__(self) -> None:
        if self.sigma.levels == 1:
            object.__setattr__(self, "level", np.zeros(len(self.y), dtype=np.int64))

    @property
    def n_subjects(self) -> int:
        """The number of independent blocks of rows."""
        return len(self.starts) - 1

    @property
    def n_effects(self) -> int:
        """The number of random effects per subject, 0 to 3."""
        return self.z.shape[1]

    @property
    def subject(self) -> Ints:
        """Each row's subject number; shape (rows,)."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.starts))

    @property
    def theta_lower(self) -> Floats:
        """The lower bounds on θ that give σ its shape and keep it above the floor."""
        return np.where(self.sigma.anchors, self.sigma_floor, 0.0)

    def index_values(self, marginal: Floats, conditional: Floats) -> Floats:
        """Pick σ's index v, given the two means; rows run along the last axis."""
        means = {"marginal": marginal, "conditional": conditional}
        return means.get(self.index, np.broadcast_to(self.column, marginal.shape))

    def random_part(self, effects: Floats) -> Floats:
        """Return z·b for each row, given the (subjects, effects) array of b."""
        return np.einsum("nq,nq->n", self.z, effects[self.subject])

    def fitted_index(self, beta: Floats, effects: Floats) -> Floats:
        """Return σ's index for each row, given β and each subject's b."""
        marginal = self.x @ beta
        return self.index_values(marginal, marginal + self.random_part(effects))

    def take_rows(self, rows: Ints | slice) -> "Design":
        """Return the design of some rows, whose order must keep each subject's together."""
        subject = np.searchsorted(self.starts, np.arange(len(self.y))[rows], side="right")
        starts = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))
        taken = {name: getattr(self, name)[rows] for name in ("y", "x", "z", "column", "level")}
        return replace(self, starts=starts, **taken)


@dataclass(frozen=True)
class Labels:
    """Readable names for the axes of a design's arrays."""

    response: str
    coefficients: tuple[str, ...]
    effects: tuple[str, ...]
    subjects: tuple[str, ...]
