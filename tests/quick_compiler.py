"""Compiler options for the tests, whose thousand small forms take longer to compile than to assemble.

GCC spends more time on Python.h than on a form, so that header is precompiled, and -O1 replaces -O2.
DOLFINx reads these options from a file, in all processes that inherit the environment.
"""

import hashlib
import json
import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

FLAGS = ["-O1", "-g0", "-pipe"]
# As cffi's code begins.
HEADER = "#define _CFFI_\n#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n"


def configure():
    settings = [
        os.environ.get(name) or sysconfig.get_config_var(name) for name in ("CC", "CFLAGS", "CCSHARED")
    ]
    compiler = shlex.split(" ".join(settings))
    key = hashlib.sha256(repr([sys.version, compiler, FLAGS, HEADER]).encode()).hexdigest()[:12]
    folder = Path(__file__).parents[1] / "build" / f"compiler-{key}"
    options, header = folder / "dolfinx" / "dolfinx_jit_options.json", folder / "python.h"
    if not options.exists():
        options.parent.mkdir(parents=True, exist_ok=True)
        write(header, HEADER.encode())
        included = ["-include", str(header)] * precompile(compiler, header)
        write(options, json.dumps({"cffi_extra_compile_args": FLAGS + included}).encode())
    os.environ["XDG_CONFIG_HOME"] = str(folder)


def precompile(compiler, header):
    """Whether it was done. Only GCC goes back to the header itself where a form has other options."""
    if b"Free Software Foundation" not in subprocess.check_output([compiler[0], "--version"]):
        return False
    private = header.with_suffix(f".{os.getpid()}.gch")
    include = f"-I{sysconfig.get_path('include')}"
    subprocess.run(
        [*compiler, include, "-std=c17", *FLAGS, "-x", "c-header", header, "-o", private], check=True
    )
    private.replace(f"{header}.gch")
    return True


def write(path, content):
    """Ranks that start together must not see half a file."""
    private = path.with_suffix(f".{os.getpid()}")
    private.write_bytes(content)
    private.replace(path)
