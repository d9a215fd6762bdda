"""Compiled programs, kept on disk between runs.

JAX's own store writes in place and never overwrites, so an entry that was cut short stays useless. It also needs a
further package to bound its size. This one takes its place, and keeps JAX's names for the files.
"""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**28
# Programs that compile sooner than this, in seconds, are not worth a file.
LEAST_TIME = 0.02
ENTRY = re.compile(r".*-[0-9a-f]{64}-cache(\.\w+)?")


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later run need not compile them again. Returns the folder.

    It holds at most 256 MB, or `jax_compilation_cache_max_size` if you have set that. The programs that were used
    longest ago go first, and a damaged one is replaced. It serves all of this process's JAX code.

    It saves compiling but not tracing, and you may delete it at any time. JAX before 0.11 does not store a program that
    calls the host, as "direct" does.

    Args:
        folder: by default "jaxfem" in your cache folder. Whoever can write to it can run code as you.

    Example:
        >>> fem.enable_cache("programs").name
        'programs'
    """
    path = (_cache_home() / "jaxfem" if folder is None else Path(folder).expanduser()).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise OSError(
            f"the cache cannot be kept in {path}: {error.strerror}. Name a folder that you can write to."
        ) from None
    limit = jax.config.values["jax_compilation_cache_max_size"]
    store = Store(path, MAX_BYTES if limit < 0 else limit)
    store.trim()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_TIME)
    compilation_cache.reset_cache()
    # JAX has no public way to choose the store. A release that drops these names uses its own, in the same folder.
    vars(sys.modules[compilation_cache.reset_cache.__module__]).update(_cache=store, _cache_initialized=True)
    return path


class Store:
    """Each file ends in the digest of the rest. A full disk, or another process at work here, costs only time."""

    def __init__(self, path: Path, limit: int) -> None:
        self._path, self.limit = path, limit

    def get(self, key: str) -> bytes | None:
        file = self._path / f"{key}-cache"
        try:
            stored = file.read_bytes()
            os.utime(file)
        except OSError:
            return None
        return stored[:-32] if hashlib.sha256(stored[:-32]).digest() == stored[-32:] else None

    def put(self, key: str, value: bytes) -> None:
        file = self._path / f"{key}-cache"
        draft = file.with_name(f"{file.name}.{os.urandom(8).hex()}")
        with contextlib.suppress(OSError):
            draft.write_bytes(value + hashlib.sha256(value).digest())
            draft.replace(file)
        self.trim()

    def trim(self) -> None:
        entries, room = [], self.limit
        for file in self._path.glob("*-cache*"):
            with contextlib.suppress(OSError):
                entries += [(file.stat(), file)] if ENTRY.fullmatch(file.name) else []
        for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            if (room := room - status.st_size) < 0:
                with contextlib.suppress(OSError):
                    file.unlink()


def _cache_home() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
