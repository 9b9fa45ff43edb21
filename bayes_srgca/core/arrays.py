"""The checked arrays that the engines take."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve, Penalty, Predictor, Term, WeakPrior
from bayes_srgca.core.families import NORMAL, Family
from bayes_srgca.core.groups import Sharing
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.processes import SERIAL_CURVES, Process
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.splines.shapes import SigmaBasis

Index = Literal["none", "column", "marginal", "conditional"]

#: σ is kept above this share of the pilot fit's residual SD, as the likelihood can be unbounded.
FLOOR_SHARE = 1e-4
#: Below this many times its floor, σ counts as resting on it.
ON_FLOOR = 3
#: The SD of the weak prior on the root mean square of a learnt log σ about its mean.
LOG_SIGMA_PRIOR_SD = 1.5
#: With intervals, the SD of the weak prior on the root mean square of a learnt median about its
#: mean, in units of the response's spread. It keeps the curve finite where all rows are censored.
MEDIAN_PRIOR_SD = 5.0
_BY_ROW = ("x", "z", "column", "level", "outside_site", "site_basis", "groups")


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays of warp(y) = x·β + z·b + σ(v)·e, with b ~ N(0, B) and standard normal e.

    Arrays are C-contiguous, and rows are grouped by subject; with a `process`, in order of time.
    Without random effects, `z` has no column and a mean index is ``"marginal"``. Without a process
    either, each row is its own subject.

    Attributes
    ----------
    observations : Observations
    x : (rows, coefficients) array
    z : (rows, effects) array
    starts : (subjects + 1,) array
        Subject i has rows ``starts[i]`` up to ``starts[i + 1]``.
    mean : Predictor
        The terms of β.
    column : (rows,) array
        σ's index where `index` is ``"column"``; zeros otherwise.
    index : str
        What σ is a function of.
    sigma : SigmaBasis
        The paper's σ, or a learnt σ of a mean. Beside `log_sigma` it is the first spline there.
    sigma_floor : float
        The least σ that a fit may reach.
    level : (rows,) array
        Which of σ's curves each row follows; by default the first.
    family : Family
    process : Process or None
        What correlates a subject's e.
    others : dict of Curve
        The family's ``skew`` and ``tails``, the sites' effects, and the curves of the process.
    sigma_penalty : Penalty or None
        The learnt smoothness of `sigma`.
    unit : float
        The spread of the fitted response, in which the mean's roughness is measured.
    log_sigma : Curve or None
        σ, where its log is an additive curve of columns.
    outside_site : (rows,) array
        For a row of a site that was not fitted, 0 if it is unknown, or its number among the added
        ones; else −1.
    site_basis : (rows, k) array
        The columns of a site's curve along age, if sites have one.
    staged : bool
        Whether the chart is fitted without the process, and the process given the chart.
    groups : (rows, factors) array
        Each row's level of each further grouping factor, as `core.groups` takes it.
    group_effects : tuple of int
        How many effects each factor has. They are the last columns of `z`, and a block of B each.
    """

    observations: Observations
    x: Floats
    z: Floats
    starts: Ints
    mean: Predictor
    column: Floats
    index: Index = "none"
    sigma: SigmaBasis = field(default_factory=SigmaBasis)
    sigma_floor: float = 0.0
    level: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    family: Family = NORMAL
    process: Process | None = None
    others: Mapping[str, Curve] = field(default_factory=dict)
    sigma_penalty: Penalty | None = None
    unit: float = 1.0
    log_sigma: Curve | None = None
    outside_site: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    site_basis: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    staged: bool = False
    groups: Ints = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    group_effects: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.sigma.levels == 1:
            object.__setattr__(self, "level", np.zeros(len(self.y), dtype=np.int64))
        if len(self.outside_site) != len(self.y):
            object.__setattr__(self, "outside_site", np.full(len(self.y), -1))
        if not self.site_basis.shape[1]:
            object.__setattr__(self, "site_basis", np.zeros((len(self.y), 0)))
        if not self.group_effects:
            object.__setattr__(self, "groups", np.zeros((len(self.y), 0), dtype=np.int64))

    @property
    def y(self) -> Floats:
        """The response on the model's scale, after any log or root; shape (rows,)."""
        return self.observations.y

    @property
    def nonnegative(self) -> Bools:
        """The entries of β that a shape keeps at or above zero."""
        return np.isfinite(self.mean.lower)

    @property
    def independent(self) -> bool:
        """Whether the rows are independent: there are no random effects and no process."""
        return not self.n_effects and self.process is None

    @property
    def has_sites(self) -> bool:
        """Whether the model has the sites' effects."""
        return "site_shift" in self.others

    @property
    def warped(self) -> bool:
        """Whether a family or a site changes the response, which they do in units of its SD."""
        return self.family.warps or self.has_sites

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.starts) - 1

    @property
    def n_effects(self) -> int:
        """The number of random effects in a row: the subject's and its groups'."""
        return self.z.shape[1]

    @cached_property
    def effect_blocks(self) -> list[slice]:
        """The effects of each random term. Those of different terms are independent."""
        ends = np.cumsum([0, self.n_effects - sum(self.group_effects), *self.group_effects])
        return [slice(start, stop) for start, stop in pairwise(ends.tolist()) if stop > start]

    @property
    def root_entries(self) -> Bools:
        """Which entries of R, where B = R Rᵀ, may differ from zero: those within a term's block."""
        sizes = [block.stop - block.start for block in self.effect_blocks]
        term = np.repeat(np.arange(len(sizes)), sizes)
        return term[:, None] == term

    @cached_property
    def sharing(self) -> Sharing | None:
        """How subjects share their groups' effects, if they do."""
        if not self.group_effects:
            return None
        return Sharing.of(self.groups, self.effect_blocks[-len(self.group_effects) :], self.subject)

    @property
    def cluster_starts(self) -> Ints:
        """The `starts` of the stretches of rows that are independent of each other."""
        return self.starts if self.sharing is None else self.starts[self.sharing.opens]

    @property
    def subject(self) -> Ints:
        """Each row's subject number; shape (rows,)."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.starts))

    @property
    def theta_lower(self) -> Floats:
        """The lower bounds on θ that give σ its shape and keep it above the floor."""
        if self.log_sigma is not None:
            return self.log_sigma.lower
        least = self.sigma_floor if self.sigma.link == "identity" else -np.inf
        return np.where(self.sigma.anchors, least, 0.0)

    @property
    def theta_anchors(self) -> Bools:
        """The θ whose columns sum to one."""
        return np.pad(self.sigma.anchors, (0, len(self.theta_lower) - self.sigma.size))

    @property
    def first(self) -> Bools:
        """Whether each row is its subject's first; shape (rows,)."""
        first = np.full(len(self.y), False)
        first[self.starts[:-1]] = True
        return first

    @cached_property
    def lags(self) -> Columns:
        """The steps of the clock's columns from the row before; zero at a subject's first."""
        steps = np.diff(self.others["range"].columns.dense(), axis=0, prepend=0.0)
        return Columns(steps * ~self.first[:, None])

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """Every curve, by the name of its block. A σ of a mean has columns at no fixed row."""
        mean = Curve(Columns(self.x), self.mean)
        if mean.penalties and self.observations.coarse and len(self.x):
            average = self.x.mean(axis=0)
            centred = self.x.T @ self.x / len(self.x) - np.outer(average, average)
            centred /= (MEDIAN_PRIOR_SD * self.unit) ** 2
            mean = replace(mean, weak_prior=WeakPrior(np.zeros(len(average)), centred))
        sigma = self.log_sigma
        if sigma is None:
            at = slice(0 if self.index in ("marginal", "conditional") else None)
            columns, link = Columns(self.sigma(self.column[at], self.level[at])), self.sigma.link
            weak_prior = log_sigma_prior(self.sigma) if link == "log" else None
            term = Term(self.theta_lower, self.sigma_penalty, turns=self.sigma.turns)
            sigma = Curve(columns, Predictor([term]), link, weak_prior)
        return {"beta": mean, "theta": sigma, **self.others}

    def with_observations(self, observations: Observations) -> "Design":
        """Return the design with other observations, keeping its cached `curves`."""
        design = replace(self, observations=observations)
        vars(design)["curves"] = self.curves
        return design

    def with_y(self, y: Floats) -> "Design":
        """Return the design with what the study would have recorded of the true values `y`."""
        return self.with_observations(self.observations.like(y))

    def without_process(self) -> "Design":
        """Return the design with independent errors."""
        kept = {name: curve for name, curve in self.others.items() if name not in SERIAL_CURVES}
        return replace(self, process=None, others=kept, staged=False)

    def without_groups(self) -> "Design":
        """Return the design with the subject's random effects alone."""
        if not self.group_effects:
            return self
        own = np.ascontiguousarray(self.z[:, : -sum(self.group_effects)])
        return replace(self, z=own, group_effects=())

    def with_normal_errors(self) -> "Design":
        """Return the design with the same means, and exact, independent normal errors of one SD."""
        plain = replace(self, observations=Observations(self.y), family=NORMAL, process=None)
        plain = replace(plain, index="none", sigma=SigmaBasis(), sigma_penalty=None, log_sigma=None)
        return replace(plain, others={}, staged=False)

    def sigma_at(self, theta: Floats, index: Floats) -> Floats:
        """Return σ for draws of θ, given its `index` at each row; shape (draws, rows)."""
        if self.log_sigma is not None:
            return self.log_sigma(theta)
        return sigma_draws(self.sigma, theta, index, self.level)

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
        chosen = np.arange(*rows.indices(len(self.y))) if isinstance(rows, slice) else rows
        subject = np.searchsorted(self.starts, chosen, side="right")
        starts = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))
        taken = {name: getattr(self, name)[rows] for name in _BY_ROW}
        others = {name: curve.take_rows(rows) for name, curve in self.others.items()}
        taken |= {"observations": self.observations[rows], "others": others}
        sigma = self.log_sigma and self.log_sigma.take_rows(rows)
        return replace(self, starts=starts, log_sigma=sigma, **taken)

    def followed_by(self, other: "Design") -> "Design":
        """Return these subjects and then those of another design of the same model."""
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _BY_ROW
        }

        def both(first: Curve, second: Curve) -> Curve:
            return replace(first, columns=first.columns.followed_by(second.columns))

        joined["others"] = {name: both(c, other.others[name]) for name, c in self.others.items()}
        joined["observations"] = self.observations.followed_by(other.observations)
        if self.log_sigma is not None and other.log_sigma is not None:
            joined["log_sigma"] = both(self.log_sigma, other.log_sigma)
        starts = np.append(self.starts[:-1], other.starts + len(self.y))
        return replace(self, starts=starts, **joined)

    def subject_blocks(self, size: int) -> list[slice]:
        """Cut the rows into stretches of whole clusters, with about `size` rows each."""
        starts = self.cluster_starts
        cuts = np.searchsorted(starts, np.arange(0, len(self.y), max(size, 1)))
        ends = np.unique(np.append(starts[cuts], len(self.y))).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]


def log_sigma_prior(basis: SigmaBasis) -> WeakPrior:
    """Shrink log σ weakly to its mean, as no penalty holds back its slope across a long gap."""
    values = basis.pieces(basis.pieces.breaks)
    gaps = (values - values.mean(axis=0)) / LOG_SIGMA_PRIOR_SD
    return WeakPrior(np.zeros(basis.size), block_diag(*[gaps.T @ gaps / len(gaps)] * basis.levels))


@dataclass(frozen=True)
class Labels:
    """Readable names for the axes of a design's arrays."""

    response: str
    coefficients: tuple[str, ...]
    effects: tuple[str, ...]
    subjects: tuple[str, ...]
    others: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by block of `Draws`
    terms: tuple[int, ...] = ()  # the random term of each effect, if there are several
