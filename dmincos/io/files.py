"""Writing that leaves nothing half done."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dmincos.errors import InputError, StorageError, format_bytes


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Turn a failure of the disk into advice."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. Check the free space and permissions, and that "
            "every worker sees this path; then run the same command again, which resumes where it can"
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    with writing(path):
        try:
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content).encode())


def read_json(path: Path) -> Any:
    """The file's content, or None if there is no such file."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def local_path(path: Any, name: str) -> Path:
    """An absolute path, since workers have other working folders."""
    if not isinstance(path, (str, os.PathLike)) or "://" in str(path) or not str(path):
        raise InputError(f"{name} must be a path on a local or shared file system, not {path!r}")
    resolved = Path(path).expanduser().resolve()
    if not resolved.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {resolved.parent} does not exist")
    return resolved


def require_space(path: Path, size: float) -> None:
    free = shutil.disk_usage(path).free
    if size > free:
        raise StorageError(f"{path} needs {format_bytes(size)} more, but its disk has {format_bytes(free)} free")
