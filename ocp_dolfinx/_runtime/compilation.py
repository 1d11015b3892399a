"""Form compilation that takes no lock.

FFCx locks a cache entry while it compiles: a killed job leaves the lock behind, and jobs that start
together give up waiting for each other. Here a form is compiled in a private folder, and the finished
files are renamed into the cache. Two jobs may do the same work, but neither waits.

FFCx also lists an entry's whole folder to load it, so the entries are spread over 256 folders.
"""

import functools
import os
import shutil
import stat
import sysconfig
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import ufl
from dolfinx import default_scalar_type, fem, jit
from ffcx.codegeneration import jit as ffcx_jit
from ufl.algorithms.check_arities import ArityMismatch

from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx._runtime.private_api import cache_entry_name

# FFCx loads an entry if it finds all three files. The last one marks it as ready.
_SUFFIXES = (sysconfig.get_config_var("EXT_SUFFIX"), ".c", ".c.cached")
# The flag enters an entry's name, so that we never write one that plain DOLFINx has locked.
_OWN_ENTRIES = "-DOCP_DOLFINX"
# A kernel has straight code for each entry of a real element. With hundreds, GCC's -O2 takes very long.
_MANY_NUMBERS = 32

_seconds = 0.0


def compile_seconds() -> float:
    """The time that this process has spent compiling forms so far. Loading from the cache is not counted."""
    return _seconds


def compile_form(
    form: ufl.Form,
    *,
    comm: MPI.Comm,
    entity_maps: Sequence[Any] = (),
    jit_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
) -> fem.Form:
    """`dolfinx.fem.form` for one form. Collective on `comm`, where all ranks see any error."""
    options = ffcx.get_options({**(form_compiler_options or {}), "scalar_type": default_scalar_type})
    build = jit.get_options(dict(jit_options or {}))
    is_lighter = "cffi_extra_compile_args" not in (jit_options or {}) and _has_many_numbers(form)
    build["cffi_extra_compile_args"] = [
        *build["cffi_extra_compile_args"],
        *["-O1"] * is_lighter,
        _OWN_ENTRIES,
    ]
    if isinstance(form, ufl.Form):  # A ZeroBaseForm needs no code.
        build["cache_dir"] = _folder_with_entry(form, comm, options, build)
    return fem.form(
        form,
        form_compiler_options=options,
        jit_options=build,
        jit_comm=MPI.COMM_SELF,
        entity_maps=list(entity_maps),
    )


def _has_many_numbers(form: ufl.Form) -> bool:
    elements = [function.ufl_element() for function in (*form.arguments(), *form.coefficients())]
    return any(element.is_real and element.reference_value_size > _MANY_NUMBERS for element in elements)


def _folder_with_entry(form: ufl.Form, comm: MPI.Comm, options: dict, build: dict) -> Path:
    """The folder in which this rank finds the compiled form."""
    global _seconds
    name = cache_entry_name(form, options, build)
    cache = build["cache_dir"].absolute()
    folder = _shard(cache, name)
    if anywhere(comm, not _is_cached(folder, name)):
        started = time.perf_counter()
        # Rank 0 goes first. The others compile only if they do not share its file system.
        for my_turn in (comm.rank == 0, comm.rank != 0):
            with shared_failure(comm):
                if my_turn:
                    folder = _find_or_compile(form, name, cache, options, build)
        _seconds += time.perf_counter() - started
    return folder


def _shard(cache: Path, name: str) -> Path:
    """The folder of an entry, whose name ends in a hash."""
    return cache / f"ocp-{name[-2:]}"


def _is_cached(folder: Path, name: str) -> bool:
    """Whether `folder` has all files of the cache entry `name`."""
    library, *markers = (folder / (name + suffix) for suffix in _SUFFIXES)
    try:
        return library.stat().st_size > 0 and all(marker.exists() for marker in markers)
    except OSError:
        return False


def _find_or_compile(form: ufl.Form, name: str, cache: Path, options: dict, build: dict) -> Path:
    """The folder with the entry: in `cache`, or in the spare one if that cannot be written."""
    for choose_cache in (lambda: cache, _spare_cache):
        try:
            folder = _shard(choose_cache(), name)
            if not _is_cached(folder, name):
                _compile(form, name, folder, options, build)
            return folder
        except OSError as error:
            failure = error
    raise SolverError(
        f"Compiled forms can be written neither to {cache} nor to the temporary folder: {failure}. "
        "Set XDG_CACHE_HOME to a folder with free space."
    )


@functools.cache
def _spare_cache() -> Path:
    """A cache for jobs whose home folder is read-only. Code is loaded from it, so it must be private."""
    folder = Path(tempfile.gettempdir(), f"ocp_dolfinx-forms-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    private = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return folder if private else Path(tempfile.mkdtemp(prefix="ocp_dolfinx-forms-"))


def _compile(form: ufl.Form, name: str, folder: Path, options: dict, build: dict) -> None:
    """Compile in a private folder, and move the finished files into `folder` by atomic renames."""
    folder.mkdir(parents=True, exist_ok=True)
    private = Path(tempfile.mkdtemp(prefix="compiling-", dir=folder))
    try:
        ffcx_jit.compile_forms([form], options=options, **build | {"cache_dir": private})
        for suffix in _SUFFIXES:
            finished = private / (name + suffix)
            with finished.open("rb") as file:
                os.fsync(file.fileno())
            finished.replace(folder / finished.name)
    except OSError:
        raise
    except cffi.VerificationError as error:
        raise SolverError(
            f"The C compiler failed on a form: {error}. DOLFINx needs a C compiler, Python's header files "
            f"and free space in {folder}."
        ) from error
    except (Exception, ArityMismatch) as error:  # UFL derives the second from BaseException.
        raise InputError(f"A form cannot be compiled: {type(error).__name__}: {error}") from error
    finally:
        shutil.rmtree(private, ignore_errors=True)
