"""Fresh processes for the benchmarks, and the environment in which dolfinx-adjoint runs."""

import os
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    # Plain DOLFINx lists the whole form cache for each form, so a crowded one would slow the peers.
    "XDG_CACHE_HOME": str(CACHE / "ocp-dolfinx" / "benchmarks"),
    "PYTHONDONTWRITEBYTECODE": "",  # As after an installation, imports do not compile.
    "PYTHONPATH": os.pathsep.join(filter(None, [str(HERE.parents[1]), os.environ.get("PYTHONPATH")])),
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}


def timed(*command):
    began = time.perf_counter()
    output = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True)
    if output.returncode:
        sys.exit(f"{command} failed:\n{output.stderr}")
    return time.perf_counter() - began, output.stdout


def add_peer_option(parser, name="peer-venv"):
    parser.add_argument(
        "--peer-environment",
        type=Path,
        default=CACHE / "ocp-dolfinx" / name,
        metavar="FOLDER",
        help="where the peer is installed; by default %(default)s",
    )


def peer_python(folder):
    """The interpreter of the peer's environment, which sees our packages: both run on one DOLFINx."""
    requirements = HERE / "peer-requirements.txt"
    python, installed = folder / "bin/python", folder / "installed-requirements.txt"
    wanted = f"{sys.prefix}\n{requirements.read_text()}"
    if not installed.exists() or installed.read_text() != wanted:
        venv.create(folder, with_pip=True, symlinks=True, clear=installed.exists())
        packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
        ours = sysconfig.get_path("purelib")
        (packages / "ours.pth").write_text(f"import site; site.addsitedir({ours!r})\n")
        timed(python, "-m", "pip", "install", "--no-deps", "-r", requirements)
        installed.write_text(wanted)
    return python
