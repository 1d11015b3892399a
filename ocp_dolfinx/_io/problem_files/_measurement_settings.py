"""The checks of tables, measurements and [uncertainty] that need no mesh."""

from ocp_dolfinx._io.messages import spelling, unknown
from ocp_dolfinx._io.problem_files._keys import POINTS, READING
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry, is_table
from ocp_dolfinx._problem.tables import checked_nodes
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about


def check_tables(settings: Settings) -> None:
    """A parameter that gives a table's values gets a component for each node."""
    for name, table in settings.get("tables", {}).items():
        for key in ("nodes", "values"):
            if key not in table:
                raise InputError(f"tables.{name}.{key} is missing: give nodes and values, or a file")
        if "columns" in table:
            raise InputError(f"tables.{name}.columns: has no effect without a file")
        section = controls_of(settings).get(table["values"]) if isinstance(table["values"], str) else None
        if section and isinstance(table["nodes"], list) and "names" not in entry(settings, section):
            entry(settings, section).setdefault("components", float(len(table["nodes"])))


def check_table_numbers(settings: Settings) -> None:
    """The nodes must be numbers by now."""
    for name, table in settings.get("tables", {}).items():
        with about(f"tables.{name}.nodes"):
            count = len(checked_nodes(table["nodes"]))
        if isinstance(table["values"], list) and len(table["values"]) != count:
            raise InputError(
                f"tables.{name}.values: needs one for each of the {count} nodes, not {len(table['values'])}"
            )


def check_measurements(settings: Settings) -> None:
    points, asked = entry(settings, POINTS) or {}, settings.get("uncertainty", {})
    sensors = list(points.get("sensors", {}))
    if entry(settings, READING) is not None and not points:
        raise InputError(f"{READING}: has no effect without {POINTS}")
    for key in (READING, f"{POINTS}.sigma"):
        if not is_table(by_sensor := entry(settings, key)):
            continue
        with about(key):
            if not sensors:
                raise InputError(f"a table by sensors needs {POINTS}.sensors")
            for name in list(by_sensor):
                if spelling(name, sensors) not in sensors:
                    raise unknown("sensor", name, sensors)
                by_sensor[spelling(name, sensors)] = by_sensor.pop(name)
            if key != READING and (lacking := [name for name in sensors if name not in by_sensor]):
                raise InputError(f"needs a value for {lacking[0]} too")
    if "sensors" in asked and not isinstance(asked.get("sigma", points.get("sigma")), float | str):
        raise InputError("uncertainty.sigma is missing: give the noise of the further sensor")
    for key, needed in (("sigma", "sensors"), ("seed", "samples")):
        if key in asked and needed not in asked:
            raise InputError(f"uncertainty.{key}: has no effect without uncertainty.{needed}")
