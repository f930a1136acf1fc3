"""A lock on a folder, which holds on a cluster's file systems too."""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from micmac.errors import InputError

# What a file system without `flock` says. 524 is the kernel's own ENOTSUPP, which some let through.
_NO_FLOCK = {errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK, errno.EINVAL, 524}
_RENEWED, _ABANDONED = 10.0, 120.0  # seconds: how often a lock file is touched, and when it lapses
_RETRY = 0.1  # seconds


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Hold a folder for one run. The lock is freed however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot be used for output ({error.strerror})") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(f"{folder}: another run is using this folder") from None
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
        else:
            yield
            return
    with _lock_file(folder / ".lock-holder", wait=wait):
        yield


@contextmanager
def _lock_file(path: Path, *, wait: bool) -> Iterator[None]:
    """A file that only one process can create, and that it keeps touching while it lives."""
    while not _created(path):
        if _is_abandoned(path):
            path.unlink(missing_ok=True)
        elif wait:
            time.sleep(_RETRY)
        else:
            raise InputError(
                f"{path.parent}: another run is using this folder. If that run was killed, its "
                f"lock lapses within {_ABANDONED:.0f} seconds"
            )
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEWED):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        path.unlink(missing_ok=True)


def _created(path: Path) -> bool:
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        return False
    return True


def _is_abandoned(path: Path) -> bool:
    """Its process is gone from this host; or, from any host, it has not been touched for long."""
    try:
        (host, _, pid), age = path.read_text().partition(" "), time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return False
    is_ours = host == socket.gethostname() and pid.isdigit()
    return age > _ABANDONED or (is_ours and not psutil.pid_exists(int(pid)))
