"""Writes files and folders so that a kill or a full disk cannot leave them half done."""

import ctypes
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from kais.errors import InputError, KaisError

Content = bytes | str | Iterable[str]

_DRAFT = ".kais-draft-"
_ABANDONED_SECONDS = 3600
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write_atomically(path: Path | str, data: Content, mode: int = 0o644) -> None:
    """Afterwards `path` holds all of `data`, or what it held before. Missing folders are made."""
    with _explained(path):
        if Path(path).is_char_device() or Path(path).is_fifo():  # such as /dev/stdout, which must not be replaced
            with Path(path).open("wb") as stream:
                stream.writelines(_chunks(data))
            return
        file = Path(os.path.realpath(path))
        with _draft(file.parent) as draft:
            _write(draft, data, mode)
            draft.replace(file)
        _sync(file.parent)


def write_folder(path: Path | str, files: Mapping[str, Content]) -> None:
    """Afterwards the folder holds all of `files`, or the earlier ones. Its other files stay.

    Where the folder cannot be swapped whole, the finished files are renamed into it in turn. The last one is absent
    meanwhile, so that a reader who needs it never takes a mixture for a whole.
    """
    with _explained(path):
        folder = Path(os.path.realpath(path))
        whole = not folder.exists() or _can_swap(folder, files)
        with _draft(folder.parent if whole else folder) as draft:
            draft.mkdir()
            for name, data in files.items():
                _write(draft / name, data, 0o644)
            _sync(draft)
            if not folder.exists():
                draft.rename(folder)
            elif not (whole and _swap(draft, folder)):
                (folder / list(files)[-1]).unlink(missing_ok=True)
                for name in files:
                    (draft / name).replace(folder / name)
        _sync(folder.parent if whole else folder)


def check_folder(path: Path) -> None:
    """Refuse a folder that cannot be written, before the work whose results would be lost."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not nearest.is_dir():
        raise InputError(f"{path}: cannot be a folder, because {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{path}: no permission to write in {nearest}")


@contextmanager
def _explained(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (IsADirectoryError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"{path}: cannot be written, because a file or a folder is in the way") from error
    except OSError as error:
        raise KaisError(f"{path}: cannot be written: {error.strerror}. What was there before is kept") from error


@contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    """A name in `folder` for work in progress. Drafts that killed writers left there are cleared away."""
    folder.mkdir(parents=True, exist_ok=True)
    for other in folder.glob(f"{_DRAFT}*"):
        with suppress(OSError):
            if time.time() - other.stat().st_ctime > _ABANDONED_SECONDS:
                _remove(other)
    draft = folder / f"{_DRAFT}{secrets.token_hex(8)}"
    try:
        yield draft
    finally:
        _remove(draft)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _chunks(data: Content) -> Iterator[bytes]:
    if isinstance(data, bytes):
        yield data
    else:
        yield from (text.encode() for text in ([data] if isinstance(data, str) else data))


def _write(path: Path, data: Content, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.writelines(_chunks(data))
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _can_swap(folder: Path, names: Iterable[str]) -> bool:
    ours = {entry.name for entry in folder.iterdir()} <= set(names)
    return ours and folder != Path.cwd() and not folder.is_mount() and os.access(folder.parent, os.W_OK)


def _swap(draft: Path, folder: Path) -> bool:
    """Exchange two folders in one step, which Linux alone offers, and not on every file system."""
    shutil.copymode(folder, draft)
    exchange = getattr(ctypes.CDLL(None), "renameat2", None)
    return exchange is not None and exchange(_AT_FDCWD, bytes(draft), _AT_FDCWD, bytes(folder), _RENAME_EXCHANGE) == 0
