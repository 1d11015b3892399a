"""Boots a Linux kernel with an NFS server and two clients, and runs nfs_guest.py in it."""

import os
import shlex
import sys
from pathlib import Path

import pytest
from daemons import daemon, require_isolation

HERE = Path(__file__).parent


@pytest.mark.timeout(3000)
def test_results_checkpoints_and_locks_on_two_nfs_clients(tmp_path, capsys):
    require_isolation()
    environment = {name: os.environ[name] for name in ("PATH", "HOME", "PYTHONPATH") if name in os.environ}
    environment |= {"TMPDIR": "/run/tmp", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
    settings = [f"{name}={value}" for name, value in environment.items()]
    tests = [
        sys.executable,
        "-m",
        "pytest",
        "-v",
        "--durations=6",
        "-p",
        "no:cacheprovider",
        str(HERE / "nfs_guest.py"),
    ]
    (tmp_path / "command").write_text("cd /run/tmp\n" + shlex.join(["env", *settings, *tests]))
    machine = ["mem=1500M", "rootfstype=hostfs", "rootflags=/", "ro", "con=null", "con0=null,fd:1"]
    boot = [f"uml_dir={tmp_path}", f"init={HERE / 'nfs-init'}", f"SHARED={tmp_path}"]
    with daemon(tmp_path / "console", "linux.uml", *machine, *boot) as guest:
        guest.wait()
    assert (tmp_path / "mounted").exists(), (tmp_path / "console").read_text()[-4000:]
    with capsys.disabled():
        print("\n" + (tmp_path / "report").read_text())
    assert (tmp_path / "passed").exists()
