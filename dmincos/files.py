"""Writing that leaves nothing half done."""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    temporary = path.with_name(f".dmincos.{uuid.uuid4().hex}")
    with writing(path):
        try:
            with temporary.open("xb") as file:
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


def expanded(path: str | os.PathLike[str]) -> Path:
    """A leading ~ means a home folder, unless the working folder has an entry of that very name."""
    parts = Path(path).parts
    return Path(path) if not parts or os.path.lexists(parts[0]) else Path(os.path.expanduser(path))


def local_path(path: Any, name: str) -> Path:
    """An absolute path, since workers have other working folders."""
    is_path = isinstance(path, (str, os.PathLike)) and os.fspath(path) and "\0" not in str(path)
    if not is_path or ("://" in str(path) and not os.path.isdir(str(path).split("//")[0])):
        raise InputError(f"{name} must be a path on a local or shared file system, not {path!r}")
    resolved = expanded(path).resolve()
    if not resolved.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {resolved.parent} does not exist")
    return resolved


def files_in(folder: Path) -> Iterator[str]:
    """Every file and link below a folder, as a relative path with slashes. Links are not followed."""
    for parent, folders, names in os.walk(folder):
        prefix = "".join(part + "/" for part in Path(parent).relative_to(folder).parts)
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        yield from (prefix + name for name in names + links)


def remove_matching(folder: Path, pattern: str) -> None:
    """Delete the files whose relative paths match, and the folders that this empties. Anything else stays."""
    if folder.is_symlink():
        return
    emptied = {folder}
    for name in [name for name in files_in(folder) if re.fullmatch(pattern, name)]:
        with suppress(OSError):
            (folder / name).unlink()
        emptied.update(folder / parent for parent in Path(name).parents)
    for path in sorted(emptied, reverse=True):
        with suppress(OSError):
            path.rmdir()


def require_space(path: Path, size: float) -> None:
    free = shutil.disk_usage(path).free
    if size > free:
        raise StorageError(f"{path} needs {format_bytes(size)} more, but its disk has {format_bytes(free)} free")
