import errno
import os

import pytest

from satcached.base import disk


def test_the_file_is_flushed_before_it_has_its_name_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "file", []
    monkeypatch.setattr(disk, "sync", lambda each: synced.append((each, path.exists())))
    with disk.atomic_write(path) as draft:
        draft.write_text("new")
    assert synced == [(draft, False), (tmp_path, True)]
    assert path.read_text() == "new"


def test_a_write_that_fails_leaves_only_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), disk.atomic_write(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_private_file_is_private_while_empty_whatever_a_power_cut_left(tmp_path):
    (left := tmp_path / ".file.part").write_text("half")
    left.chmod(0o644)
    with disk.atomic_write(tmp_path / "file", mode=disk.PRIVATE, is_only_writer=True) as draft:
        assert (draft.stat().st_mode & 0o777, draft.read_text()) == (0o600, "")
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_writers_that_may_not_replace_the_first_to_finish_wins(
    tmp_path, monkeypatch, has_links
):
    def refuse(*_):
        raise OSError(errno.EPERM, "as on FAT")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    path = tmp_path / "file"
    with pytest.raises(FileExistsError), disk.atomic_write(path, replace=False) as slow:
        slow.write_text("slow")
        with disk.atomic_write(path, replace=False) as quick:
            quick.write_text("quick")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["quick"]
