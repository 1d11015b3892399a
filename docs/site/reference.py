"""The API reference: pages of autodoc directives for every public name."""

import inspect
from types import ModuleType

import ocp_dolfinx as ocp

# The page of each top-level name follows from the part of the package that defines it.
TOPICS = {
    "problems": ("Problems and controls", ["_problem", "_fem"]),
    "solving": ("Solving and results", ["_driver"]),
    "uncertainty": ("Error bars", ["_uncertainty"]),
    "studies": ("Studies, sweeps and adaptivity", ["_studies", "_adaptivity"]),
    "files": ("Files", ["_io"]),
    "errors": ("Errors", ["_runtime"]),
}


def reference() -> dict[str, str]:
    """The reStructuredText of each page, by its file name."""
    topic_of = {part: topic for topic, (_, parts) in TOPICS.items() for part in parts}
    names: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    modules = {}
    for name in ocp.__all__:
        member = getattr(ocp, name)
        if inspect.ismodule(member):
            modules[f"{name}.rst"] = page(f"ocp.{name}", "automodule", member, member.__all__)
        else:
            names[topic_of[member.__module__.split(".")[1]]].append(name)
    topics = {f"{key}.rst": page(TOPICS[key][0], "currentmodule", ocp, names[key]) for key in TOPICS}
    return topics | modules


def page(title: str, directive: str, module: ModuleType, names: list[str]) -> str:
    parts = [f"{title}\n{'=' * len(title)}", f".. {directive}:: {module.__name__}"]
    for name in sorted(names, key=str.swapcase):  # Functions before classes.
        member = getattr(module, name)
        if inspect.isclass(member):
            parts.append(f".. autoclass:: {name}\n   :members:")
        else:
            parts.append(f".. {'autofunction' if inspect.isroutine(member) else 'autotype'}:: {name}")
    return "\n\n".join(parts) + "\n"
