"""The fields of the state for a user's own field split, under the names that PETSc and DOLFINx give them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.options import mark_as_read
from ocp_dolfinx._linalg.structure import Group
from ocp_dolfinx._runtime.exceptions import InputError

_FINDS_OWN_FIELDS = {"pc_fieldsplit_detect_saddle_point", "pc_fieldsplit_block_size"}


def user_splits(options: Mapping[str, Any], fields: Callable[[], list[Group]]) -> list[Group]:
    """Named as in the options: "0", or as in DOLFINx "u_0". There are none if PETSc finds them itself."""
    if options["pc_type"] != "fieldsplit" or _FINDS_OWN_FIELDS & set(options) or not (groups := fields()):
        return []
    splits = _joined(options, groups) or [
        group._replace(name=name if _is_named(options, name := f"{group.name}_{k}".lower()) else str(k))
        for k, group in enumerate(groups)
    ]
    known = [f"fieldsplit_{name}_" for name in ("ksp", "pc", "mat", *(split.name for split in splits))]
    if unknown := [
        key for key in options if key.startswith("fieldsplit_") and not key.startswith(tuple(known))
    ]:
        names = ", ".join(str(split.name) for split in splits)
        raise InputError(f"the option {unknown[0]} names no field of the split; its fields are {names}")
    return splits


def _is_named(options: Mapping[str, Any], name: str) -> bool:
    return any(key.startswith(f"fieldsplit_{name}_") for key in options)


def _joined(options: Mapping[str, Any], groups: list[Group]) -> list[Group]:
    """Those of options such as `pc_fieldsplit_0_fields 0,2`."""
    lists: list[list[str]] = []
    while (key := f"pc_fieldsplit_{len(lists)}_fields") in options:
        mark_as_read([key])
        lists.append([entry.strip() for entry in str(options[key]).split(",")])
    if lists and sorted(sum(lists, [])) != sorted(map(str, range(len(groups)))):
        raise InputError(f"pc_fieldsplit_N_fields must list each of the fields 0 to {len(groups) - 1} once")
    taken = [[groups[int(entry)] for entry in entries] for entries in lists]
    return [
        Group(np.concatenate([group.dofs for group in own]), 1 if own[1:] else own[0].block, str(k))
        for k, own in enumerate(taken)
    ]


def set_splits(pc: PETSc.PC, splits: list[Group], first: int) -> None:
    """`first` is the global number of the rank's first dof."""
    for dofs, block, name in splits:
        indices = PETSc.IS().createGeneral((first + dofs).astype(PETSc.IntType), comm=pc.comm)
        indices.setBlockSize(block)
        pc.setFieldSplitIS((name, indices))
        indices.destroy()


class UserSplitKsp(Ksp):
    """A user's method with these `splits`."""

    def __init__(
        self, prefix: str, method: Mapping[str, Any], matrix: PETSc.Mat, splits: list[Group]
    ) -> None:
        own = {key: value for key, value in method.items() if not key.endswith("_fields")}
        super().__init__(prefix, own, matrix, [])
        self._splits = splits

    def _configure(self) -> None:
        super()._configure()
        set_splits(self.petsc.pc, self._splits, self._load.getOwnershipRange()[0])
