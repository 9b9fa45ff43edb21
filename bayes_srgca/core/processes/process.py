"""The interface of a Markov process in continuous time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True)
class Process(ABC):
    """A stationary process whose state is standard normal, with its value as the first entry."""

    name: ClassVar[str]
    #: Whether its paths have a velocity at an instant.
    has_slope: ClassVar[bool] = True

    @abstractmethod
    def transition(self, xp: Any, lag: Any) -> list[list[Any]]:
        """Return F, by rows, where E[state after `lag` ranges] = F·state.

        Its first entry is the correlation at that lag. `xp` is NumPy or PyTensor's namespace.
        """
