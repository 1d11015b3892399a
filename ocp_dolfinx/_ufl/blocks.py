"""Functions that are one to UFL, and several to DOLFINx.

All derivatives are taken in the one function. Its forms fall into blocks just before they are compiled.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.remove_component_tensors import remove_component_tensors
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ocp_dolfinx._runtime.tensors import cut_into

type State = fem.Function | list[fem.Function]

UNNAMED = ("f", "state")  # What DOLFINx calls a function by default, and a problem file its state.


class CompoundSpace(ufl.FunctionSpace):
    """A space whose functions have `parts`: one in each of the DOLFINx spaces `blocks`."""

    def __init__(self, mesh: Mesh, element: Any, blocks: Sequence[fem.FunctionSpace]) -> None:
        super().__init__(mesh.ufl_domain(), element)
        self.mesh, self.blocks = mesh, tuple(blocks)

    def joined(self, parts: Sequence[Expr], domain: ufl.Mesh | None) -> Expr:
        """A function in terms of its `parts`, as an integral over the `domain` reads it."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__


class StackedSpace(CompoundSpace):
    """The product of the `blocks`. Like a mixed element, it flattens their values into one vector.

    `mesh` is the largest that they lie in.
    """

    def __init__(self, mesh: Mesh, blocks: Sequence[fem.FunctionSpace]) -> None:
        # UFL reads only sizes and degrees off these elements.
        elements = [
            basix.ufl.element(
                "DG",
                mesh.basix_cell(),
                block.ufl_element().embedded_superdegree,
                shape=(math.prod(block.value_shape),) if block.value_shape else None,
            )
            for block in blocks
        ]
        super().__init__(mesh, basix.ufl.mixed_element(elements), blocks)
        self.num_sub_spaces = len(blocks)

    def sub(self, index: int) -> fem.FunctionSpace:
        return self.blocks[index]

    def joined(self, parts: Sequence[Expr], domain: ufl.Mesh | None) -> Expr:
        return ufl.as_vector([part[at] for part in parts for at in np.ndindex(part.ufl_shape)])


class StackedFunction(ufl.Coefficient):
    """The `parts` as one function. It has no values but theirs."""

    def __init__(self, space: StackedSpace, parts: Sequence[fem.Function], name: str = "f") -> None:
        super().__init__(space)
        self.function_space, self.parts, self.name = space, tuple(parts), name

    def copy(self) -> "StackedFunction":
        parts = [part.copy() for part in self.parts]
        for part, original in zip(parts, self.parts, strict=True):
            part.name = original.name
        return StackedFunction(self.function_space, parts, self.name)

    def split(self) -> tuple[fem.Function, ...]:
        return self.parts


class _Parts(list[fem.Function]):
    """What a user sees of a `StackedFunction`."""

    def __init__(self, whole: StackedFunction) -> None:
        super().__init__(whole.parts)
        self.whole = whole


def as_shown(function: Any) -> State:
    """The list of a stacked function's parts, and any other function as it is."""
    return _Parts(function) if isinstance(function, StackedFunction) else function


def as_one(shown: Any) -> fem.Function:
    """The inverse of `as_shown`."""
    return getattr(shown, "whole", shown)


def given_name(whole: Any, part: fem.Function) -> str | None:
    """The user's name for a part of a function. Only those of a list can have one."""
    return part.name if isinstance(whole, StackedFunction) and part.name not in UNNAMED else None


def blocks_of(space: Any) -> tuple[fem.FunctionSpace, ...]:
    return getattr(space, "blocks", (space,))


def parts_of(function: Any) -> tuple[fem.Function, ...]:
    return getattr(function, "parts", (function,))


def owned_size(space: Any) -> int:
    """The number of a space's dofs that this rank owns."""
    return sum(block.dofmap.index_map.size_local * block.dofmap.index_map_bs for block in blocks_of(space))


def block_slices(space: Any) -> list[slice]:
    """The places of each block's own dofs in a vector, which holds one block after the other."""
    ends = np.cumsum([0, *map(owned_size, blocks_of(space))]).tolist()
    return list(map(slice, ends, ends[1:]))


def stacked_numbers(space: Any, block: int, numbers: np.ndarray) -> np.ndarray:
    """From global numbers of dofs in a block to those in the whole space. Collective."""
    sizes = np.array(space.mesh.comm.allgather(list(map(owned_size, blocks_of(space)))))
    ends = np.cumsum(sizes[:, block])
    shifts = np.cumsum(sizes).reshape(sizes.shape)[:, block] - ends
    return numbers + shifts[np.searchsorted(ends, numbers, side="right")]


def own_values(function: Any) -> np.ndarray:
    """A copy of the own dofs of all parts."""
    return np.concatenate([part.x.array[: owned_size(part.function_space)] for part in parts_of(function)])


def set_own_values(function: Any, values: np.ndarray) -> None:
    """The inverse of `own_values`, which also sets the ghosts. Collective."""
    first = 0
    for part in parts_of(function):
        size = owned_size(part.function_space)
        part.x.array[:size] = values[first : first + size]
        part.x.scatter_forward()
        first += size


def components_by_block(vector: Expr, blocks: Sequence[fem.FunctionSpace]) -> list[Expr]:
    return cut_into(vector, [block.value_shape for block in blocks])


def part_swaps(function: Any) -> dict[fem.Function, Expr]:
    """Each part of a stacked function in terms of the whole. Any other function has none."""
    if not isinstance(function, StackedFunction):
        return {}
    return dict(
        zip(function.parts, components_by_block(function, function.function_space.blocks), strict=True)
    )


def _is_compound(terminal: Any) -> bool:
    return isinstance(terminal.ufl_function_space(), CompoundSpace)


def in_parts(expression: Expr, domain: ufl.Mesh | None = None, more: Mapping[Expr, Expr] = {}) -> Expr:
    """The expression in the parts of its functions, and with `more` swaps. It holds no part in vain."""
    swaps = {
        f: f.ufl_function_space().joined(f.parts, domain)
        for f in filter(_is_compound, extract_coefficients(expression))
    } | dict(more)

    def rewrite(node: Any, *operands: Any) -> Any:
        if not operands:
            return swaps.get(node, node)
        if isinstance(node, classes.Grad):
            return _gradient(operands[0], node.ufl_shape[-1])
        if isinstance(node, classes.Restricted | classes.Variable) and isinstance(operands[0], classes.Zero):
            return operands[0]
        return MultiFunction.reuse_if_untouched(None, node, *operands)

    if not swaps:
        return expression
    # With fixed indices pushed down to the terminals, UFL picks single entries out of the lists of parts.
    return map_expr_dag(rewrite, remove_component_tensors(expand_derivatives(expression)))


def _gradient(expression: Any, dim: int) -> Expr:
    if isinstance(expression, classes.Zero):
        return ufl.zero(*expression.ufl_shape, dim)
    if isinstance(expression, classes.ListTensor):
        return ufl.as_tensor([_gradient(entry, dim) for entry in expression.ufl_operands])
    return classes.Grad(expression)


def concrete_forms(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Forms for DOLFINx that add up to this one: one for each mesh and block, with the block's indices."""
    arguments = form.arguments()
    counts = [len(blocks_of(argument.ufl_function_space())) for argument in arguments]
    for domain in dict.fromkeys(integral.ufl_domain() for integral in form.integrals()):
        own = [integral for integral in form.integrals() if integral.ufl_domain() == domain]
        for indices in product(*map(range, counts)):
            pairs = zip(arguments, indices, strict=True)
            swaps = {v: _in_block(v, index, domain) for v, index in pairs if _is_compound(v)}
            parts = [integral.reconstruct(in_parts(integral.integrand(), domain, swaps)) for integral in own]
            if parts := [part for part in parts if not isinstance(part.integrand(), classes.Zero)]:
                yield indices, ufl.Form(parts)


def _in_block(argument: ufl.Argument, index: int, domain: ufl.Mesh) -> Expr:
    """The test or trial function that vanishes in all other blocks."""
    space = argument.ufl_function_space()
    parts = [ufl.zero(*block.value_shape) for block in space.blocks]
    parts[index] = ufl.Argument(space.blocks[index], argument.number())
    return space.joined(parts, domain)
