"""A Slurm cluster of two nodes on loopback."""

import os
import re
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from daemons import daemon, require_isolation, wait_until

SCRIPTS = Path(__file__).parents[2] / "demos" / "slurm"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
SlurmctldDebug=debug
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdSpoolDir={folder}/spool-%n
SlurmdPidFile={folder}/%n.pid
TmpFS={folder}/spool-%n
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6821 CPUs=2
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6822 CPUs=2
PartitionName=all Nodes=n1,n2 Default=YES State=UP
"""
# The tests' own settings would hide the defaults.
_NOT_INHERITED = ("OMP_", "OPENBLAS_NUM", "MPIR_", "UCX_", "SLURM_", "SBATCH_")


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)}
        self.env["SLURM_CONF"] = str(folder / "slurm.conf")

    def __call__(self, *command, code=0, env=None, cwd=None):
        done = subprocess.run(
            list(map(str, command)),
            env=self.env | (env or {}),
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert code in (None, done.returncode), f"{done}\n{self.logs()}"
        return done

    def logs(self):
        return "\n".join(path.read_text()[-2000:] for path in self.folder.glob("*.log"))

    def submit(self, folder, *arguments, script="native.sbatch", options=(), env=None):
        """A shipped script as it is, with one task on each node."""
        options = ("--parsable", "--ntasks-per-node=1", "--output=log", *options)
        env = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} | (env or {})  # Both nodes use the same real cores.
        done = self("sbatch", *options, SCRIPTS / script, *arguments, env=env, cwd=folder)
        return BatchJob(self, done.stdout.strip(), folder)


class BatchJob:
    def __init__(self, slurm, number, folder):
        self.slurm, self.number, self.folder = slurm, number, folder
        self.output = folder / f"ocp-{number}"

    def log(self):
        return path.read_text() if (path := self.folder / "log").exists() else ""

    def status(self):
        return dict(re.findall(r"(\w+)=(\S*)", self.slurm("scontrol", "show", "job", self.number).stdout))

    def wait_for(self, condition):
        return wait_until(condition, lambda: f"{self.status()}\n{self.log()}\n{self.slurm.logs()}")

    def finish(self):
        """The job's last status. It skips the two minutes that Slurm waits after a requeue."""
        hurried = {"0"}

        def ended():
            status = self.status()
            if status["JobState"] == "PENDING" and status["Restarts"] not in hurried:
                hurried.add(status["Restarts"])
                # Nodes refuse a job in the second in which its last run ended.
                self.slurm("scontrol", "update", f"job={self.number}", "StartTime=now+3")
            return status["JobState"] not in ("PENDING", "RUNNING", "COMPLETING") and status

        return self.wait_for(ended)


@contextmanager
def running_slurm(folder):
    require_isolation()
    slurm = Slurm(folder)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    slurm("mungekey", "--create", f"--keyfile={folder}/munge.key")
    munge_files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
    munge_options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in munge_files.items()]
    with ExitStack() as stack:

        def start(name, *command):
            stack.enter_context(daemon(folder / f"{name}.log", *command, env=slurm.env))

        start("munge", "munged", "--foreground", "--force", *munge_options)
        wait_until((folder / "munge.socket").exists, slurm.logs, 30)
        start("controller", "slurmctld-wlm", "-D", "-i", "-c")
        for node in ("n1", "n2"):
            (folder / f"spool-{node}").mkdir()
            start(node, "slurmd-wlm", "-D", "-N", node)
        wait_until(lambda: slurm("sinfo", "-ho", "%D %t", code=None).stdout == "2 idle\n", slurm.logs, 60)
        yield slurm
