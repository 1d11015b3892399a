"""The problem files that ship with the package."""

import tomllib
from importlib import resources

from ocp_dolfinx._io.messages import spelling, unknown

_FOLDER = resources.files("ocp_dolfinx") / "examples"


def example_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml")
    )


def example_name(typed: str) -> str:
    """The name of an example, whatever its letter case and with or without .toml."""
    names = example_names()
    name = spelling(typed.strip().removesuffix(".toml").replace("_", "-"), names)
    if name not in names:
        raise unknown("example", typed, names)
    return name


def example_text(name: str) -> str:
    return (_FOLDER / f"{example_name(name)}.toml").read_text(encoding="utf-8")


def example_description(name: str) -> str:
    return tomllib.loads(example_text(name))["description"]
