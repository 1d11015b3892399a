"""Refuse an unsupported DOLFINx at import, before it fails somewhere deep inside a solve."""

import logging
import re
from pathlib import Path

from mpi4py import MPI

import dolfinx

SUPPORTED = (0, 11)


def check_dolfinx(version: str) -> None:
    """Accept the supported releases, and with a warning the development versions next to them."""
    numbers = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    development = "dev" in version
    if numbers == SUPPORTED and not development:
        return
    major, minor = SUPPORTED
    folder = Path(dolfinx.__file__).parent
    found = f"ocp_dolfinx supports DOLFINx {major}.{minor}, and found {version} in {folder}."
    # DOLFINx's main branch carries the number of the coming release.
    if not (development and numbers in (SUPPORTED, (major, minor + 1))):
        raise ImportError(
            f"{found} Install DOLFINx {major}.{minor} with conda, Spack or Docker, or, in a new virtual "
            'environment, this package with its extra "wheels": pip install ".[wheels]"',
            name="dolfinx",
        )
    if MPI.COMM_WORLD.rank == 0:
        logging.getLogger("ocp_dolfinx").warning("%s This development version is untested.", found)


check_dolfinx(dolfinx.__version__)
