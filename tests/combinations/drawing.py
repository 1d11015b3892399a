"""Draws a structure and a case from their numbers. All values here are without units."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from combinations import terms
from combinations.terms import CONTROL_KINDS, Term

RELATIONS = ("at most", "at least", "equal")
STATE_BOUNDS = (("lower",), ("upper",), ("lower", "upper"))
SCHEMES = ("midpoint", "euler", "bdf2", "crank-nicolson")


class Dice:
    """Each draw has a name and a random stream of its own, so that a new draw leaves the others alone."""

    def __init__(self, *seed):
        self._seed = seed

    def within(self, name):
        return Dice(*self._seed, zlib.crc32(name.encode()))

    def stream(self, name):
        return np.random.default_rng(self.within(name)._seed)

    def chance(self, name, probability):
        return self.stream(f"whether {name}").random() < probability

    def choice(self, name, options):
        options = list(options)
        return options[self.stream(name).integers(len(options))]

    def several(self, name, options, count):
        return sorted(options, key=lambda option: self.within(name).stream(option).random())[:count]

    def number(self, name, low, high):
        """Uniform, and for a positive range uniform in the logarithm."""
        if low > 0:
            return float(np.exp(self.stream(name).uniform(np.log(low), np.log(high))))
        return self.stream(name).uniform(low, high)

    def sometimes(self, name, probability, low, high, otherwise=0.0):
        return self.number(name, low, high) if self.chance(name, probability) else otherwise

    def unit(self, name, decades=9):
        return self.number(f"unit of {name}", 10.0**-decades, 10.0**decades)


@dataclass(frozen=True)
class Slot:
    """What the forms know of a control."""

    name: str
    discretization: str | None
    varies_in_time: bool


@dataclass(frozen=True)
class Structure:
    dimension: int
    has_time: bool
    slots: tuple[Slot, ...]
    state_load: str
    objective: str
    has_measurements: bool
    has_final_term: bool
    integrands: tuple[str, ...]

    @property
    def loads(self):
        """The terms of the state equation that multiply v."""
        loads = {slot.name: CONTROL_KINDS[slot.name].load for slot in self.slots}
        of_controls = [Term(load, name) for name, load in loads.items() if load]
        return [Term(terms.STATE_LOADS[self.state_load]), *of_controls]

    @property
    def diffusion(self):
        densities = {slot.name: CONTROL_KINDS[slot.name].diffusion for slot in self.slots}
        return next((Term(own, name) for name, own in densities.items() if own), terms.PLAIN_DIFFUSION)

    @property
    def misfit(self):
        return Term(terms.OBJECTIVES[self.objective])

    @property
    def integrals(self):
        return {name: terms.INTEGRANDS[name](self.slots[0].name) for name in self.integrands}


@dataclass(frozen=True)
class Control(Slot):
    cost: float
    sparsity: float
    smoothing: float
    time_smoothing: float
    prior: float
    lower: float
    upper: float
    feasible_value: float  # The bounds on the state and on integrals are chosen to admit this constant.
    units: tuple[float, ...]  # One for each parameter, or one for a function.
    rate: tuple[float, float] | None = None
    previous: float | None = None

    @property
    def kind(self):
        return CONTROL_KINDS[self.name]


@dataclass(frozen=True)
class Units:
    state: float = 1.0
    equation: float = 1.0
    objective: float = 1.0
    integral: float = 1.0
    length: float = 1.0
    time: float = 1.0


@dataclass(frozen=True)
class Time:
    ends: tuple[float, ...]  # Of the steps, from 0 to 1.
    scheme: str
    initial_value: float
    is_memory_short: bool

    @property
    def steps(self):
        return len(self.ends) - 1


@dataclass(frozen=True)
class Measurement:
    point: tuple[float, ...]
    time: float
    value: float


@dataclass(frozen=True)
class Case:
    id: str
    structure: Structure
    controls: tuple[Control, ...]
    coefficients: dict[str, float]
    target: tuple[float, ...]
    misfit_weight: float
    measurements: tuple[Measurement, ...]
    fixed_value: float | None
    time: Time | None
    relations: dict[str, str]  # For each bounded integral.
    state_bounds: tuple[str, ...]
    units: Units

    def without_units(self):
        controls = tuple(replace(control, units=(1.0,) * len(control.units)) for control in self.controls)
        return replace(self, controls=controls, units=Units())

    @property
    def dice(self):
        return _dice_of(self.id)


def draw_structure(number):
    dice = Dice(number).within("structure")
    has_time = dice.chance("time", 0.35)
    names = [name for name, kind in CONTROL_KINDS.items() if has_time or kind.sets_state != "initial"]
    chosen = dice.several("controls", names, dice.choice("number of controls", [1, 2, 2, 3]))
    integrands = dice.several("integrands", terms.INTEGRANDS, dice.choice("integrals", [0, 0, 0, 1, 1, 2]))
    return Structure(
        dimension=3 if dice.chance("3D", 0.25) else 2,
        has_time=has_time,
        slots=tuple(_draw_slot(dice.within(name), name, has_time) for name in chosen),
        state_load=dice.choice("state load", ["linear", *terms.STATE_LOADS]),
        objective=dice.choice("objective", ["tracking", "tracking", *terms.OBJECTIVES]),
        has_measurements=dice.chance("measurements", 0.35),
        has_final_term=has_time and dice.chance("final term", 0.5),
        integrands=tuple(integrands),
    )


def draw_case(case_id):
    structure, dice = draw_structure(int(case_id.partition(":")[0])), _dice_of(case_id)
    units = _draw_units(dice, structure)
    has_misfit = not structure.has_measurements or dice.chance("misfit beside the measurements", 0.5)
    controls = [_draw_control(dice.within(slot.name), slot, units) for slot in structure.slots]
    if has_misfit:  # A few measurements would not determine a control without a cost.
        controls = _with_some_costs_zero(dice, controls)
    has_state_bounds = dice.chance("state bounds", 0.35)
    case = Case(
        id=case_id,
        structure=structure,
        controls=tuple(
            _with_rate(dice.within(control.name), _with_entry_units(dice.within(control.name), control))
            for control in controls
        ),
        coefficients={name: dice.number(name, *span) for name, span in terms.COEFFICIENTS.items()},
        target=tuple(dice.stream("target").normal(size=4).tolist()),
        misfit_weight=float(has_misfit),
        measurements=_draw_measurements(dice, structure),
        fixed_value=dice.sometimes("fixed value", 0.5, -1.5, 1.5, otherwise=None),
        time=_draw_time(dice) if structure.has_time else None,
        relations=_draw_relations(dice, structure),
        state_bounds=dice.choice("state bounds", STATE_BOUNDS) if has_state_bounds else (),
        units=units,
    )
    return case if dice.chance("units", 0.6) else case.without_units()


def case_ids(structures, cases):
    return [f"{structure}:{case}" for structure in structures for case in cases]


def _dice_of(case_id):
    return Dice(*map(int, case_id.split(":"))).within("case")


def _draw_slot(dice, name, has_time):
    kind = CONTROL_KINDS[name]
    varies = has_time and kind.sets_state != "initial" and dice.chance("varies in time", 0.7)
    return Slot(name, dice.choice("discretization", kind.discretizations or [None]), varies)


def _draw_units(dice, structure):
    return Units(
        **{name: dice.unit(name) for name in ("state", "equation", "objective", "integral")},
        length=dice.unit("length", decades=6),
        time=dice.unit("time") if structure.has_time else 1.0,
    )


def _draw_control(dice, slot, units):
    kind = CONTROL_KINDS[slot.name]
    low = dice.number("lower", 0, 0.3) if kind.is_positive else dice.number("lower", -2, 0.5)
    width = dice.number("width", 0.2, 4)
    has_gradient = slot.discretization != "constant" and not kind.entries
    return Control(
        **vars(slot),
        cost=dice.number("cost", 1e-3 if kind.is_coefficient else 1e-6, 1),
        sparsity=dice.sometimes("sparsity", 0.25, 1e-4, 1e-1),
        smoothing=dice.sometimes("smoothing", 0.4, 1e-6, 1e-1) if has_gradient else 0.0,
        time_smoothing=dice.sometimes("time smoothing", 0.3, 1e-5, 1e-1) if slot.varies_in_time else 0.0,
        prior=dice.sometimes("prior", 0.4, -1.5, 1.5),
        lower=low if kind.is_positive or dice.chance("lower", 0.6) else -np.inf,
        upper=low + width if dice.chance("upper", 0.6) else np.inf,
        feasible_value=low + width * (0.1 + dice.number("feasible value", 0, 0.8)),
        units=(units.state if kind.sets_state else dice.unit("control"),) * max(kind.entries, 1),
    )


def _with_some_costs_zero(dice, controls):
    """Only where the problem stays well posed."""

    def is_held(control):
        is_boxed = np.isfinite([control.lower, control.upper]).all()
        return is_boxed or (not control.kind.is_coefficient and (control.smoothing or control.kind.entries))

    free = [each for each in controls if is_held(each) and dice.within(each.name).chance("no cost", 0.3)]
    # Parameters must be unique, and a function without a cost could stand in for them.
    free = [each for each in free if each.kind.entries] or free
    return [replace(each, cost=0.0) if each in free else each for each in controls]


def _with_entry_units(dice, control):
    """Sometimes a unit for each parameter. A weight that they all share is then meaningless, and goes."""
    if not control.kind.entries or not dice.chance("entry units", 0.6):
        return control
    units = tuple(dice.unit(f"entry {index}") for index in range(control.kind.entries))
    return replace(control, units=units, sparsity=0.0, time_smoothing=0.0)


def _with_rate(dice, control):
    """The feasible value stays feasible. The first step's middle is at least 0.01 from the previous value."""
    if control.varies_in_time and dice.chance("rate", 0.4):
        fall, rise = (
            dice.choice(f"kind of {name}", [0, 1, 1, 1, np.inf]) * dice.number(name, 0.1, 10)
            for name in ("fall", "rise")
        )
        control = replace(control, rate=(-fall, rise))
    if (control.rate or control.time_smoothing) and dice.chance("previous", 0.5):
        fall, rise = control.rate or (-np.inf, np.inf)
        jump = np.clip(dice.number("jump", -1, 1), 0.01 * fall, 0.01 * rise)
        control = replace(control, previous=control.feasible_value - float(jump))
    return control


def _draw_measurements(dice, structure):
    stream = dice.stream("measurements")
    return tuple(
        Measurement(tuple(stream.random(structure.dimension).tolist()), stream.uniform(0, 1), stream.normal())
        for _ in range(6 if structure.has_measurements else 0)
    )


def _draw_time(dice):
    steps = dice.choice("steps", range(1, 6))
    lengths = (
        dice.stream("lengths").uniform(1, 4, steps) if dice.chance("uneven steps", 0.5) else np.ones(steps)
    )
    return Time(
        ends=(0.0, *(np.cumsum(lengths)[:-1] / lengths.sum()).tolist(), 1.0),
        scheme=dice.choice("scheme", SCHEMES),
        initial_value=dice.number("initial value", -1.5, 1.5),
        is_memory_short=dice.chance("short memory", 0.2),
    )


def _draw_relations(dice, structure):
    """Only the first integral may be an equation: two could leave two parameters a single point."""
    inequalities = [relation for relation in RELATIONS if relation != "equal"]
    return {
        name: dice.choice(f"relation of {name}", inequalities if index else RELATIONS)
        for index, name in enumerate(structure.integrands)
    }
