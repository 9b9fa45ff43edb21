"""Write a run's files all together or not at all, and only over those of an earlier run."""

import hashlib
import os
import re
import shutil
import signal
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from bayes_srgca._runtime.atomic import replacing, try_writing
from bayes_srgca.cli.console import say
from bayes_srgca.errors import InputError
from bayes_srgca.modelfile import MODEL_HEADING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Lists what runs wrote to a folder, as ``sha256sum`` would.
CHECKSUMS = "srgca.sha256"
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if name in dir(signal)]
_LONGEST_STEM = 50  # letters of a column's name in a file's

#: What goes into a file: bytes, or an open file if they may be too many for memory.
Content = bytes | IO[bytes]


def file_stem(column: str) -> str:
    """Return what can stand for a column in a file's name."""
    return re.sub(r"\W+", "_", column.lower())[:_LONGEST_STEM].strip("_")


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, files that cannot be written or are inputs."""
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
            try_writing(next(each for each in parents if each.exists()))


def check_folder(folder: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> list[Path]:
    """Do as `check_targets`, and refuse to replace what is not as an earlier run left it.

    Returns the model files among `names` that have been edited.
    """
    check_targets([folder / name for name in [*names, CHECKSUMS]], inputs)
    earlier = earlier_files(folder)
    changed = [folder / name for name in names if name not in earlier and (folder / name).exists()]
    # Users are meant to edit the model file, so that is set aside.
    edited = [p for p in changed if p.suffix == ".toml" and MODEL_HEADING in p.read_bytes()]
    if others := [path.name for path in changed if path not in edited]:
        raise InputError(
            f"This run would replace {', '.join(others)} in {folder}, which srgca did not write, "
            "or which changed since. Move or delete that, or give another --out."
        )
    return edited


def earlier_files(folder: Path) -> dict[str, str]:
    """Return the checksum of each file that is still as a run wrote it."""
    with _writing(folder):
        if not (folder / CHECKSUMS).is_file():
            return {}
        lines = (folder / CHECKSUMS).read_text("utf-8", "replace").splitlines()
        listed = {(name, value) for value, _, name in (line.partition("  ") for line in lines)}
        names = {name for name, _ in listed}
        present = [path for path in folder.iterdir() if path.name in names and path.is_file()]
        return dict(listed & {(path.name, checksum(path)) for path in present})


def write_folder(folder: Path, contents: Mapping[str, Content]) -> None:
    """Write the files, and list them for later runs."""
    kept = {}
    for path in check_folder(folder, contents):
        free = next(p for k in count(1) if not (p := path.with_suffix(f".{k}.toml")).exists())
        kept[free] = path.read_bytes()
        say(f"{path} has been edited, so it is kept as {free.name}.")
    earlier = earlier_files(folder)
    later = earlier | {name: checksum(content) for name, content in contents.items()}

    def listed(pairs: Iterable[tuple[str, str]]) -> dict[Path, bytes]:
        lines = "".join(f"{value}  {name}\n" for name, value in sorted(set(pairs)))
        return {folder / CHECKSUMS: lines.encode()}

    # The files of both runs are listed meanwhile, in case a kill leaves some of each.
    write_files(
        kept | listed([*earlier.items(), *later.items()]),
        {folder / name: content for name, content in contents.items()},
        listed(later.items()),
    )


def write_files(*batches: Mapping[Path, Content]) -> None:
    """Write each batch whole or not at all. A signal to stop takes effect afterwards."""
    held: list[int] = []
    try:
        with handling(_STOPS, lambda number, _: held.append(number)):
            for batch in batches:
                with ExitStack() as renames:
                    for path, content in batch.items():
                        with _writing(path):
                            path.parent.mkdir(parents=True, exist_ok=True)
                        with renames.enter_context(replacing(path)).open("wb") as file:
                            shutil.copyfileobj(_from_start(content), file)
    finally:
        for number in held:
            signal.raise_signal(number)


@contextmanager
def handling(signals: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Give the `signals` to `handler` during the block."""
    with ExitStack() as restore:
        for number in signals:
            restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def image(figure: "Figure", kind: str = "png", dpi: int = 200) -> bytes:
    """Return a figure as the content of a file."""
    figure.savefig(content := BytesIO(), format=kind, dpi=dpi)
    return content.getvalue()


def checksum(content: Content | Path) -> str:
    """Return the SHA-256 by which a run knows its files."""
    if isinstance(content, Path):
        with content.open("rb") as file:
            return checksum(file)
    return hashlib.file_digest(_from_start(content), "sha256").hexdigest()


def _from_start(content: Content) -> Any:
    if isinstance(content, bytes):
        return BytesIO(content)
    content.seek(0)
    return content


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Close it if another program has it "
            "open, or give another --out."
        ) from error
