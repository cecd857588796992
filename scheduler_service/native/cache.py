"""Where compiled kernels are kept."""

import contextlib
import hashlib
import logging
import os
import sys
import tempfile
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

logger = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_COMPLETE = "complete"
_KERNEL_SOURCES = (
    "limits.py",
    "table.py",
    "native/*.py",
    "wire/*.py",
    "solver/*.py",
    "radio/*.py",
    "scheduling/*.py",
)


@cache
def cache_folder() -> Path | None:
    """Return a writable folder for this build's kernels, or None if there is no such place."""
    wanted = os.environ.get("SCHEDULER_CACHE_DIR")
    user_caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(wanted) if wanted else Path(user_caches, "uplink-scheduler")
    build_key = _build_key()
    try:
        return _writable(root / build_key)
    except OSError as error:
        cause = f"cannot keep compiled kernels in {root} ({error.strerror})"
    try:
        folder = _writable(_private_temporary_folder() / build_key)
    except OSError:
        logger.warning("%s; compiling at every start", cause)
        return None
    logger.warning("%s; using %s", cause, folder.parent)
    return folder


def is_cache_complete() -> bool:
    """Whether a warm-up has been through this cache, so that the next compiles nothing."""
    folder = cache_folder()
    return folder is not None and (folder / _COMPLETE).exists()


def mark_cache_complete() -> None:
    """Record that every kernel is in the cache."""
    if folder := cache_folder():
        with contextlib.suppress(OSError):
            (folder / _COMPLETE).touch()


def _build_key() -> str:
    """Hash all that the machine code depends on: numba misses a changed callee in another file."""
    config = vars(numba.config)
    machine = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    overrides = [config[name] for name in ("CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK")]
    digest = hashlib.sha256(repr((sys.version, numba.__version__, machine, overrides)).encode())
    digest.update(os.fsencode(_PACKAGE))
    for pattern in _KERNEL_SOURCES:
        for source in sorted(_PACKAGE.glob(pattern)):
            digest.update(source.read_bytes() + str(source.stat().st_mtime).encode())
    return digest.hexdigest()[:16]


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _private_temporary_folder() -> Path:
    """The cache holds code that we run, so nobody else may be able to write there."""
    folder = Path(tempfile.gettempdir(), f"uplink-scheduler-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder
