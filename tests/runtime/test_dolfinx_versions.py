"""Other versions of DOLFINx: the check at import, and the one module that uses private names."""

import ast
import re
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._runtime import private_api
from ocp_dolfinx._runtime.supported_version import check_dolfinx

PACKAGE = Path(ocp.__file__).parent
LIBRARIES = {"dolfinx", "ffcx", "basix", "ufl"}


def private_uses(source):
    """The dotted names in `source` that reach into the C++ layer or an underscore name of FEniCSx."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    names = list(imported.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            root, _, rest = ast.unparse(node).partition(".")
            names.append(f"{imported.get(root, root)}.{rest}")
    private = [n for n in names if n.split(".")[0] in LIBRARIES and re.search(r"\.(cpp\b|_(?!_))", n)]
    return private + re.findall(r"\b_cpp_object\b", source)


@pytest.mark.parametrize(
    "source",
    [
        "mesh._cpp_object",
        "from dolfinx import cpp",
        "import dolfinx.mesh\ndolfinx.cpp.mesh.Topology",
        "from dolfinx.fem.forms import _ufl_to_dolfinx_domain",
        "from ffcx.codegeneration import jit as j\nj._compilation_signature()",
    ],
)
def test_the_search_finds_private_names(source):
    assert private_uses(source)


def test_one_module_holds_all_private_names():
    users = {path for path in PACKAGE.rglob("*.py") if private_uses(path.read_text())}
    assert users == {Path(private_api.__file__)}


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5", "0.10.0.dev0", "0.12.0", "0.13.0.dev0", "1.11"])
def test_other_versions_are_refused(version):
    with pytest.raises(ImportError, match=rf"supports DOLFINx 0\.11, and found {version} in"):
        check_dolfinx(version)


@pytest.mark.parametrize(("version", "warnings"), [("0.11.0", 0), ("0.11.2.post1", 0), ("0.12.0.dev0", 1)])
def test_the_development_version_gets_a_warning(version, warnings, caplog):
    check_dolfinx(version)
    assert caplog.text.count("untested") == warnings


def test_the_check_comes_before_any_use_of_dolfinx(run):
    old = "import dolfinx; dolfinx.__version__ = '0.10.0'; del dolfinx.fem.Function"
    done = run("python", "-c", f"from mpi4py import MPI; {old}; import ocp_dolfinx", code=1)
    assert done.stderr.splitlines()[-1].startswith("ImportError: ocp_dolfinx supports DOLFINx 0.11")


def test_a_condition_may_give_its_space_as_the_python_wrapper(monkeypatch):
    mesh = ocp.mesh.rectangle(MPI.COMM_SELF, 1).mesh
    own, other = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (1, 2))
    y = fem.Function(own)
    F = (y - 1) * ufl.TestFunction(own) * ufl.dx
    condition = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(own, lambda x: x[0] == 0), own)
    monkeypatch.setattr(fem.DirichletBC, "function_space", own)
    assert ocp.Problem(F, None, y, bcs=[condition]).bcs == (condition,)
    monkeypatch.setattr(fem.DirichletBC, "function_space", other)
    with pytest.raises(ocp.InputError, match="on y's space"):
        ocp.Problem(F, None, y, bcs=[condition])
