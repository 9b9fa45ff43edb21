"""What the two samplers share."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]

#: nutpie's statistics, under the names that ArviZ looks for.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    """The arguments of a run, which `sampling.sample` describes.

    nutpie doubles each trajectory from `min_depth` to `max_depth` times. Its mass matrix is
    diagonal, plus a correction of low rank if `low_rank`.
    """

    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    cores: int | None
    progress: bool
    min_depth: int = 0
    max_depth: int = 10
    low_rank: bool = True
