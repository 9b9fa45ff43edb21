"""Write a run's files all together or not at all, and never over its input."""

import os
import shutil
import signal
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bayes_srgca._atomic import replacing
from bayes_srgca.errors import InputError


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, files that cannot or must not be written."""
    inputs = [path for path in inputs if path.exists()]
    for target in targets:
        with _writing(target):
            if target.exists():
                if not target.is_file():
                    raise InputError(f"Cannot write {target}: it is a folder or a device.")
                if any(map(target.samefile, inputs)):
                    raise InputError(f"{target} is an input of this run. Give another --out.")
                target.open("r+b").close()  # fails on Windows while Excel has the file open
            parents = Path(os.path.realpath(target)).parents
            folder = next(each for each in parents if each.exists())
            tempfile.TemporaryFile(dir=folder).close()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` if the block ends well."""
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".srgca-", dir=folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            check_targets([folder / file.name for file in files], [])
            with ExitStack() as restore, ExitStack() as renames:
                # Copied, as a link may lead to another disk. All are renamed as the block ends.
                for file in files:
                    shutil.copyfile(file, renames.enter_context(replacing(folder / file.name)))
                # Ctrl-C among the renames would leave files of two runs side by side.
                handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
                restore.callback(signal.signal, signal.SIGINT, handler)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Close it if another program has it "
            "open, or give another --out."
        ) from error
