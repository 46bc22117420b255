"""From C source to a loaded library, through a cache that many processes and unlike processors may share."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from ..support.signals import held
from .processor import vectors

#: Nothing is reordered or fused, so each operation rounds as NumPy's does. They follow any flags in $CC.
_EXACT = "-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off"
_FLAGS = "-O2", "-fPIC", "-shared", *_EXACT, "-fno-math-errno"
#: Seconds after which a compiler is taken to hang.
_PATIENCE = 60
_LONGEST_MESSAGE = 200


class CompilerFailure(Exception):
    """There is no library, for the reason given."""


def _compiler() -> list[str]:
    """The one that FFCx would use."""
    if chosen := shlex.split(os.environ.get("CC", "")):
        return chosen
    pythons = shlex.split(sysconfig.get_config_var("CC") or "")[:1]
    return pythons if pythons and shutil.which(pythons[0]) else ["cc"]


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lyapschmidt").absolute()


def _workshop() -> tempfile.TemporaryDirectory[str]:
    """A folder of this process's own: in the cache, unless that cannot be written."""
    try:
        _cache().mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=_cache(), ignore_cleanup_errors=True)
    except OSError:
        return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def _build(source: str, flags: tuple[str, ...], library: Path) -> None:
    """Compile, and append a checksum. Loading a file that was cut short would crash the process."""
    library.with_suffix(".c").write_text(source)
    done = subprocess.run(
        [*_compiler(), *flags, library.with_suffix(".c").name, "-o", library.name, "-lm"],
        cwd=library.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        timeout=_PATIENCE,
        start_new_session=True,  # Ctrl-C is not for the compiler
    )
    if done.returncode:
        raise CompilerFailure(done.stderr.strip()[:_LONGEST_MESSAGE] or f"its exit status was {done.returncode}")
    code = library.read_bytes()
    library.write_bytes(code + hashlib.sha256(code).digest())


def _is_whole(library: Path) -> bool:
    size = hashlib.sha256().digest_size
    try:
        content = library.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-size]).digest() == content[-size:]


def _loaded(cached: Path) -> ctypes.CDLL | None:
    """A library from the cache, if it is there, whole, and may be run."""
    with contextlib.suppress(OSError):
        if _is_whole(cached):
            return ctypes.CDLL(str(cached))
    return None


def _publish(built: Path, cached: Path) -> None:
    """Put a library into the cache in one step, but never in the place of one that another process may be running."""
    with contextlib.suppress(OSError):
        if cached.exists() and not _is_whole(cached):
            cached.unlink()
        try:
            os.link(built, cached)
        except OSError:  # another process was first, or the file system has no links
            if not cached.exists():
                os.rename(shutil.copy(built, built.with_suffix(".copy")), cached)


@functools.lru_cache(256)
def library(source: str) -> ctypes.CDLL:
    """The compiled source. It involves no other rank, since ranks may differ in their processors and their caches."""
    flags = *_FLAGS, *vectors().flags
    origin = source, flags, os.environ.get("CC"), platform.machine(), platform.libc_ver()
    key = hashlib.sha256(repr(origin).encode())
    cached = _cache() / f"kernel-{key.hexdigest()[:32]}.so"
    if found := _loaded(cached):
        return found
    try:
        with held(), _workshop() as folder:
            _build(source, flags, built := Path(folder, cached.name))
            _publish(built, cached)
            return _loaded(cached) or ctypes.CDLL(str(built))
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise CompilerFailure(str(error)[:_LONGEST_MESSAGE]) from error
