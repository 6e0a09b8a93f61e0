"""Machine code kept on disk between runs.

Numba's own cache watches only the file that defines a kernel, trusts what it reads, and fails when
it cannot write. Here each kernel and signature has one file, named by a hash of everything that it
was built from. A file starts with a checksum and appears by renaming, so processes need no lock.
"""

import hashlib
import os
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

import markovembed
from markovembed.support.atomic import replacing
from markovembed.support.cache import cache_folder, source_files, source_hash
from markovembed.support.fingerprint import Unsure

MOST_BYTES = 128 * 2**20  # beyond this, the kernels that have gone unused for longest are deleted
_CHECKSUM_BYTES = 32


def keep_on_disk(dispatcher: Any, identity: str = "") -> Any:
    """Give a Numba function the cache. `identity` covers all in it that is not our own source."""
    if not isinstance(identity, Unsure):
        dispatcher._cache = _DiskCache(dispatcher.py_func, identity)
    return dispatcher


class _DiskCache(caching.NullCache):
    """What a Numba function asks before it compiles. Any failure here only means compiling."""

    def __init__(self, function: Any, identity: str) -> None:
        self.function, self.identity = function, identity

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self.identity:
            context.refresh()
        else:  # our own kernels need only the runtime, which is ready in a tenth of the time
            rtsys.initialize(context)
        with suppress(Exception):
            if path := self._path(signature, context.codegen()):
                content = path.read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum != _checksum(path, payload):
                    return None
                saved_signature, parts = pickle.loads(payload)
                if saved_signature != signature:  # two types can print alike
                    return None
                with suppress(OSError):
                    os.utime(path)
                caching._cache_log("[cache] data loaded from %s", path)
                return compiler.CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses in this process
            return
        with suppress(Exception):
            if path := self._path(signature, result.codegen):
                payload = serialize.dumps((signature, result._reduce()))
                with replacing(path) as temporary:
                    temporary.write_bytes(_checksum(path, payload) + payload)
                caching._cache_log("[cache] data saved to %s", path)
                _prune(path.parent)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder, sources = cache_folder("compiled", writable=False), self._sources(signature)
        if folder is None or sources is None:
            return None
        tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        machine = (codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT))
        kernel = (self.function.__module__, self.function.__qualname__, self.identity, signature)
        key = hashlib.sha256(repr((sources, tools, machine, kernel)).encode()).hexdigest()
        return folder / f"{self.function.__name__}-{key[:32]}.kernel"

    def _sources(self, signature: Any) -> str | None:
        """Return the hash of our sources, or None if they may not be the code that is running."""
        sources, statuses = source_hash(), [file.stat() for file in source_files()]
        changes = (max(status.st_mtime, status.st_ctime) for status in statuses)
        now = time.time()
        edited = any(markovembed._imported_at < change <= now for change in changes)
        return None if edited or not statuses else sources


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _prune(folder: Path) -> None:
    files = [(file.stat(), file) for file in folder.glob("*.kernel")]
    total = 0
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            file.unlink(missing_ok=True)
