"""The progress bar."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int, label: str, shown: bool) -> Any:
    """Return a bar to use in ``with``; it appears only once the work has lasted a second.

    The text bar works in terminals and in notebooks, with no widget extension.
    """
    return tqdm(total=total, desc=label, disable=not shown, delay=1.0, leave=False, mininterval=0.5)
