"""Replace a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_srgca.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` if the block ends well.

    A symbolic link is followed, and a file that was there passes on who may read it.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        folder = (target if path.is_symlink() else path).parent
        raise InputError(f"Cannot write {str(path)!r}: there is no folder {str(folder)!r}.")
    scratch = _scratch(target)
    try:
        old = target.stat() if os.path.lexists(target) else None
        if old is not None:
            if not stat.S_ISREG(old.st_mode):
                raise InputError(f"Cannot write {str(path)!r}: it is a folder or a device.")
            scratch.touch(0o600, exist_ok=False)  # private from the first byte
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if old is not None:
            _pass_on_access(old, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def try_writing(folder: Path) -> None:
    """Raise an OSError unless a file can be made in `folder`.

    `tempfile` would try other names for hours on Windows.
    """
    probe = _scratch(folder / "probe")
    probe.touch(exist_ok=False)
    probe.unlink()


def _scratch(target: Path) -> Path:
    """Name a file beside `target`. It is not hidden, as a kill may leave it there with data."""
    return target.with_name(f"{target.name[:50]}.{secrets.token_hex(6)}.partial")


def _pass_on_access(old: os.stat_result, new: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only root may give a file away
                os.chown(new, owner, group)
        if new.stat().st_gid != old.st_gid:  # another group gets no more than everyone had
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(PermissionError):  # FAT and some network drives have no modes
        new.chmod(mode)
