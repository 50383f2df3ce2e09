"""One writer at a time, where the file system can tell."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sparklink.errors import InputError

UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK, errno.EXDEV, errno.EPERM)
"""What a mounted object store, such as a Databricks volume, answers when asked for a lock or to rename a folder."""


@contextmanager
def alone(file: Path, refusal: str) -> Iterator[None]:
    """Hold a lock on the file, or raise the `refusal`. Where there are no locks, go on without."""
    lock = FileLock(file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(refusal) from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
            raise
    try:
        yield
    finally:
        lock.release()
