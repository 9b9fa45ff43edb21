"""Saving over a file keeps who may read it, and follows a link."""

import os
import stat

import pytest

from bayes_srgca._runtime.atomic import replacing
from bayes_srgca.cli.output import write_files
from bayes_srgca.errors import InputError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes and links are those of POSIX")


def save(path):
    with replacing(path) as scratch:
        scratch.write_text("new")


def save_as_the_command(path):
    write_files({path: b"new"})


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("write", [save, save_as_the_command])
@pytest.mark.parametrize("old", [0o600, 0o664])
@pytest.mark.parametrize("name", ["store/fit.nc", "link.nc"])
def test_mode_and_link_survive(tmp_path, write, old, name):
    (tmp_path / "store").mkdir()
    (file := tmp_path / "store/fit.nc").write_text("old")
    file.chmod(old)
    (tmp_path / "link.nc").symlink_to("store/fit.nc")
    write(tmp_path / name)
    assert (file.read_text(), mode(file)) == ("new", old)
    assert (tmp_path / "link.nc").is_symlink()
    assert len(list(tmp_path.rglob("*"))) == 3


@pytest.mark.parametrize("write", [save, save_as_the_command])
def test_a_new_file_gets_the_usual_mode_also_through_a_link(tmp_path, write):
    (tmp_path / "usual").touch()
    (tmp_path / "link").symlink_to("new")
    write(tmp_path / "link")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (tmp_path / "fit.nc").touch(0o600)
    with replacing(tmp_path / "fit.nc") as scratch:
        scratch.write_text("new")
        assert mode(scratch) == 0o600


def test_a_link_to_what_is_no_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(InputError, match="a folder or a device"):
        save(tmp_path / "link")
    assert (tmp_path / "pipe").is_fifo()
