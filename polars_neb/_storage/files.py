"""Reading and writing a model's bytes, at a local path or in a binary file object."""

import errno
import io
import os
import re
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeAlias

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def name_of(file: File) -> str:
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "the file"))


def read(file: File) -> bytes:
    if isinstance(file, str | os.PathLike):
        return _local(file, "neb.load", "rb").read_bytes()
    _require_binary(file, "read")
    return file.read()


def write(file: File, content: bytes) -> None:
    if not isinstance(file, str | os.PathLike):
        _require_binary(file, "write")
        rest = memoryview(content)
        while rest:  # an unbuffered file may take only a part
            rest = rest[file.write(rest) or len(rest) :]
        return
    path = _local(file, "model.save", "wb")
    try:
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        reason = f"cannot save the model: {error.strerror or error}"
        raise type(error)(error.errno, reason, str(path)) from error


def _replace(path: Path, content: bytes) -> None:
    """A reader of `path` sees the old file or the new one, never a part."""
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "it is not a regular file")
    # Renaming needs no right to the file itself, and the superuser needs none at all.
    if old and not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            if old:
                with suppress(PermissionError, AttributeError):  # not ours to give, or Windows
                    os.chown(draft, old.st_uid, old.st_gid)
                draft.chmod(stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _local(file: str | os.PathLike[str], call: str, mode: str) -> Path:
    text = os.fspath(file)
    if re.match(r"[A-Za-z][\w+.-]+://", text):
        raise ValueError(
            f"{text} is a URL, not a local path; open it as a binary file object and pass that: "
            f'with fsspec.open(url, "{mode}") as file: {call}(file)'
        )
    return Path(text).expanduser()


def _require_binary(file: object, method: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"expected a path or a file object opened in binary mode, not {type(file).__name__}"
        )
