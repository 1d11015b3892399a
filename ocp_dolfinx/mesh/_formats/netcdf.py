"""The variables of a netCDF file.

SciPy reads the classic formats, and h5py those that are HDF5 files. The package netCDF4 serves for the rare
rest alone: some builds of it cannot be imported beside petsc4py.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._formats.reading import optional_library
from ocp_dolfinx.mesh._formats.text import c_string


@dataclass(frozen=True)
class Variable:
    """The values, and those attributes that are text."""

    values: np.ndarray
    texts: dict[str, str]


def read_variables(path: Path, names: re.Pattern[str]) -> dict[str, Variable]:
    """The variables whose whole name matches. The others, which may be large, are not read."""
    with as_input(path).open("rb") as file:
        signature = file.read(4)
    return {b"\x89HDF": _from_hdf5, b"CDF\x05": _from_cdf5}.get(signature, _from_classic)(path, names)


def _from_classic(path: Path, names: re.Pattern[str]) -> dict[str, Variable]:
    from scipy.io import netcdf_file

    with path.open("rb") as stream, netcdf_file(stream, mmap=True) as file:
        wanted = filter(names.fullmatch, list(file.variables))
        return {name: _copy(file.variables[name].data, vars(file.variables[name])) for name in wanted}


def _from_hdf5(path: Path, names: re.Pattern[str]) -> dict[str, Variable]:
    with optional_library("h5py").File(path, "r") as file:
        return {name: _copy(file[name][()], file[name].attrs) for name in filter(names.fullmatch, file)}


def _from_cdf5(path: Path, names: re.Pattern[str]) -> dict[str, Variable]:
    with optional_library("netCDF4", "netCDF's 64-bit data format").Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        wanted = filter(names.fullmatch, file.variables)
        return {name: _copy(file[name][:], vars(file[name])) for name in wanted}


def _copy(values: np.ndarray, attributes: Mapping[str, Any]) -> Variable:
    texts = {
        name: c_string(text if isinstance(text, bytes) else text.encode())
        for name, text in attributes.items()
        if isinstance(text, bytes | str)
    }
    return Variable(np.array(values, values.dtype.newbyteorder("=")), texts)
