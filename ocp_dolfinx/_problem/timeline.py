"""The `t` of the forms, and the functions that follow it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.controls import is_python_function
from ocp_dolfinx._problem.dirichlet_value import value_of_condition
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.private_api import drop_unused, identity, same

# Each `t`, function of time and part of one on a mesh. A Dirichlet condition may outlive all that it was
# made from but the C++ object, so those are kept.
_MEANT_TO_VARY: WeakKeyDictionary[ufl.Mesh, list[Any]] = WeakKeyDictionary()
_IS_UPDATING = ContextVar("is_updating", default=False)  # Then a user's function may read `t` as a number.


def _register(holder: fem.Constant | fem.Function, mesh: Any) -> None:
    known = _MEANT_TO_VARY.setdefault(mesh.ufl_domain(), [])
    drop_unused(known)  # Each function holds some of MPI's few communicators.
    known.append(identity(holder))


class _Time(fem.Constant):
    """A constant that Python and NumPy cannot turn into a number, which would stand still."""

    def _refuse(self) -> NoReturn:
        raise InputError(
            "the time t cannot be turned into a number, as that would not follow it. Use UFL's functions, "
            "such as ufl.exp(time.t), or time.function(space, lambda x, t: np.interp(t, ...) + 0 * x[0]). "
            "Its present value is time.t.value"
        )

    def __float__(self) -> float:
        return float(self.value) if _IS_UPDATING.get() else self._refuse()

    def __complex__(self) -> complex:
        return complex(float(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype).kind != "O":
            return np.array(float(self), dtype)
        boxed = np.empty((), object)
        boxed[()] = self
        return boxed

    def evaluate(self, x: Any, mapping: Any, *rest: Any) -> Any:
        """UFL calls this to turn an expression into a number."""
        return super().evaluate(x, mapping, *rest) if self in mapping else float(self)


class _Follower(fem.Function):
    """A function of time. Its parts do not follow the time, so they are marked to be refused."""

    def sub(self, i: int) -> fem.Function:
        part = super().sub(i)
        return _follower(part.function_space, part.x, part.name)

    def collapse(self) -> fem.Function:
        collapsed = super().collapse()
        return _follower(collapsed.function_space, collapsed.x, collapsed.name)


def _follower(space: fem.FunctionSpace, *arguments: Any) -> fem.Function:
    function = _Follower(space, *arguments)
    _register(function, space.mesh)
    return function


@dataclass(frozen=True)
class _InPlace:
    """Stands for the values of a function that `fill` brings to the present `t`."""

    fill: Callable[[], None]


def _holders(data: Any) -> list[Any]:
    """The constants and functions in a form, an expression, a condition or a list of these."""
    if isinstance(data, list | tuple):
        return [holder for part in data for holder in _holders(part)]
    if isinstance(data, fem.DirichletBC):
        return [data.g, *_holders(value_of_condition(data))]
    if isinstance(data, ufl.Form | ufl.core.expr.Expr):
        return list(extract_type(data, (fem.Constant, fem.Function)))
    return []


class Timeline:
    """The constant `t`, and the `followers`: the functions that follow it, each with its values."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self.t = mesh, _Time(mesh, 0.0)
        self.followers: dict[fem.Function, Any] = {}
        self.shown_by: object = None  # The mark of the clock that has last set them.
        _register(self.t, mesh)

    def function(self, space: fem.FunctionSpace, values: Any) -> fem.Function:
        """A new follower. If its `values` fail, the timeline stays as it was."""
        function = _follower(space)
        self.fill(function, values)
        self.followers[function] = values
        return function

    def follow(self, function: fem.Function, fill: Callable[[], None]) -> None:
        """Like `function`, for one of which only a few dofs count."""
        self.followers[function] = _InPlace(fill)

    def fill(self, function: fem.Function, values: Any) -> None:
        """Give a function the `values` of a follower at the present time."""
        now, token = float(self.t.value), _IS_UPDATING.set(True)
        try:
            if isinstance(values, _InPlace):
                return values.fill()
            plain = fem.Function(function.function_space, function.x)  # Its parts are not marked.
            at_now = (lambda x: values(x, now)) if is_python_function(values) else values
            interpolate(plain, at_now, "a function of time")
        finally:
            _IS_UPDATING.reset(token)

    def set(self, time: float, followers: Sequence[fem.Function]) -> None:
        self.t.value = time
        for function in followers:
            self.fill(function, self.followers[function])

    @contextmanager
    def restored(self) -> Iterator[None]:
        before = float(self.t.value)
        yield
        self.set(before, list(self.followers))

    def held_by(self, data: Any) -> list[fem.Constant | fem.Function]:
        """`t` and the functions that follow it, as far as a form, an expression or a condition reads them."""
        own, held = [self.t, *self.followers], _holders(data)
        found = [holder for holder in own if any(same(holder, other) for other in held)]
        found += [inner for holder in found for inner in self.held_by(self.followers.get(holder))]
        return [holder for holder in own if any(holder is other for other in found)]

    def read_by(self, data: Any) -> list[fem.Function]:
        """The followers among those `held_by` the data."""
        return [holder for holder in self.held_by(data) if holder is not self.t]

    def show(self, time: float, data: Any) -> None:
        """Bring what the data read to a time."""
        self.set(time, self.read_by(data))

    def require_own(self, data: Any, name: str) -> None:
        """Refuse data that are meant to vary in time, but would stand still on this timeline."""
        own, meant = [self.t, *self.followers], _MEANT_TO_VARY[self._mesh.ufl_domain()]
        for holder in _holders([data, *map(self.followers.get, self.read_by(data))]):
            if not any(same(holder, other) for other in meant) or any(same(holder, other) for other in own):
                continue
            if not hasattr(holder, "x"):
                raise InputError(
                    f"{name} holds the t of another TimeGrid, which would stand still. Write it with this "
                    "grid's t, or keep the first grid and set its `steps` or `times` anew"
                )
            raise InputError(
                f"{name} holds a part of a function of time, or one of another TimeGrid, which would stand "
                "still. For a part write g[i] in a form, and else time.function(space, g[i]); for another "
                "grid make the function anew, or keep the first grid and set its `steps` or `times`"
            )
