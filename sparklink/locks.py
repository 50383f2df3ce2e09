"""One writer at a time, where the file system can tell."""

import errno
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from sparklink.errors import InputError

UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK, errno.EXDEV, errno.EPERM)
"""What a mounted object store, such as a Databricks volume, answers when asked for a lock or to rename a folder."""


@contextmanager
def alone(file: Path, refusal: str, wait: float = 0) -> Iterator[None]:
    """Hold a lock on the file, or after `wait` seconds raise the `refusal`. Where there are no locks, go on without."""
    lock = FileLock(file)
    if not _acquired(lock, 0) and _has_locks(file) and not _acquired(lock, wait):
        raise InputError(refusal)
    try:
        yield
    finally:
        lock.release()


def _acquired(lock: BaseFileLock, wait: float) -> bool:
    try:
        lock.acquire(timeout=wait)
    except (Timeout, NotImplementedError):
        return False
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
    return lock.is_locked


def _has_locks(file: Path) -> bool:
    """Some versions of filelock report a lock that cannot be had as one that is held. Nobody holds a new one."""
    probe = FileLock(unused := file.with_name(f"{file.name}.{uuid.uuid4().hex}"))
    try:
        return _acquired(probe, 0)
    finally:
        probe.release()
        unused.unlink(missing_ok=True)
