"""The progress bar."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress_bar(total: int, label: str, shown: bool) -> Any:
    """Return a bar to use in ``with``; it appears only once the work has lasted a second.

    The text bar works in terminals and in notebooks, with no widget extension. A log gets none.
    """
    hidden = not (shown and _is_watched())
    return tqdm(total=total, desc=label, disable=hidden, delay=1.0, leave=False, mininterval=0.5)


def tracked(items: Iterable[_Item], total: int, label: str, shown: bool = True) -> Iterator[_Item]:
    """Yield the `items` under such a bar."""
    with progress_bar(total, label, shown) as bar:
        for item in items:
            yield item
            bar.update()


def _is_watched() -> bool:
    """Return whether the error stream is a terminal's or a notebook's."""
    notebook = type(sys.stderr).__module__.partition(".")[0] in ("ipykernel", "marimo")
    return notebook or bool(getattr(sys.stderr, "isatty", bool)())
