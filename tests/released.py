"""What programs may rely on, as plain data. `python tests/released.py` prints it for a new release."""

import argparse
import dataclasses
import inspect
import json
import re
from unittest import mock

import ocp_dolfinx as ocp
from ocp_dolfinx._cli.arguments import parse
from ocp_dolfinx._io.problem_files._keys import KEYS


def without_address(value):
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))


def parameters(function):
    """Each parameter's kind and default, and its position if it may be given by that."""
    return {
        parameter.name: {
            "kind": parameter.kind.name,
            "position": position if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD else None,
            "default": None if parameter.default is parameter.empty else without_address(parameter.default),
        }
        for position, parameter in enumerate(inspect.signature(function).parameters.values())
        if not parameter.name.startswith("_")
    }


def python_names():
    """The parameters of each public function, class and method; None for other attributes."""
    found = {}
    for prefix, module in {"": ocp, "mesh.": ocp.mesh, "forms.": ocp.forms, "plot.": ocp.plot}.items():
        for name in module.__all__:
            value = getattr(module, name)
            is_exception = inspect.isclass(value) and issubclass(value, Exception)
            found[prefix + name] = parameters(value) if callable(value) and not is_exception else None
            if is_exception:
                found |= {f"{name} is a {base.__name__}": None for base in value.__mro__[1:-2]}
            elif inspect.isclass(value):
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                members = {field.name: None for field in fields} | dict(inspect.getmembers(value))
                for key, member in members.items():
                    if not key.startswith("_"):
                        described = parameters(member) if inspect.isfunction(member) else None
                        found[f"{prefix}{name}.{key}"] = described
    return found


def flags():
    """The default of each flag of each command."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse_args:
        parse_args.return_value = argparse.Namespace(name="info")
        parse([])
    (commands,) = (action for action in parse_args.call_args.args[0]._actions if action.dest == "name")
    return {
        f"{name} {flag}": repr(action.default)
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.metavar]
    }


def file_keys():
    """The default of each key of a problem file."""
    return {f"{part}.{name}": repr(key.default) for part, keys in KEYS.items() for name, key in keys.items()}


if __name__ == "__main__":
    sections = {"python": python_names(), "flags": flags(), "file_keys": file_keys()}
    lines = {
        title: ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        for title, entries in sections.items()
    }
    print("{\n" + ",\n".join(f' "{title}": {{\n{text}\n }}' for title, text in lines.items()) + "\n}")
