"""Solves and judges random cases, and prints those that fail. It also runs under mpirun.

python tests/combinations 0 99    the structures 0 to 99
python tests/combinations 7:3     one case, with its data and its steps
"""

# ruff: noqa: E402  The imports below need the path and the compiler options.
import argparse
import signal
import sys
import time
import traceback
from pathlib import Path
from pprint import pformat

sys.path[0] = str(Path(__file__).resolve().parents[1])

import quick_compiler  # isort: skip

quick_compiler.configure()

import ocp_dolfinx as ocp  # isort: skip  It starts MPI in the way that DOLFINx needs.

from mpi4py import MPI

from combinations.drawing import case_ids, draw_case
from combinations.judging import answer_to, complaints_about
from combinations.starts import start_of

COMM = MPI.COMM_WORLD


def say(*words):
    if COMM.rank == 0:
        print(*words, flush=True)


def give_up(*_):
    raise TimeoutError("the case has used up its time")


def symptom_of(case, seconds, callback=None):
    """What is wrong with a case, or None."""
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        complaints = complaints_about(answer_to(case, callback))
        return "; ".join(f"{check}: {message}" for check, message in complaints.items()) or None
    except ocp.OcpError as error:
        return " ".join("".join(traceback.format_exception_only(error)).split())
    except Exception:
        if COMM.size > 1:  # The other ranks may not have it.
            raise
        return traceback.format_exc(limit=-3)
    finally:
        signal.alarm(0)


def run_one(case, seconds):
    say(pformat(case, width=110), f"\nStart: {start_of(case)}")
    symptom = symptom_of(case, seconds, callback=lambda step, snapshot: say(step))
    say(symptom or "passed")
    return symptom is None


def run_many(cases, seconds):
    began, failures = time.perf_counter(), 0
    for case in cases:
        if symptom := symptom_of(case, seconds):
            failures += 1
            say(case.id, f"({start_of(case)})", symptom)
    say(f"{failures} of {len(cases)} cases failed, in {time.perf_counter() - began:.0f} s")
    return not failures


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", help="the first structure, or the id STRUCTURE:CASE of one case")
    parser.add_argument("last", type=int, nargs="?", help="the last structure; by default the first")
    parser.add_argument("--cases", type=int, default=10, help="for each structure (%(default)s)")
    parser.add_argument("--seconds", type=int, default=60, help="the time limit of a case (%(default)s)")
    parser.add_argument("--without-units", action="store_true", help="set all units to 1")
    given = parser.parse_args()

    def draw(case_id):
        return draw_case(case_id).without_units() if given.without_units else draw_case(case_id)

    if ":" in given.first:
        return run_one(draw(given.first), given.seconds)
    structures = range(int(given.first), int(given.first if given.last is None else given.last) + 1)
    return run_many(list(map(draw, case_ids(structures, range(given.cases)))), given.seconds)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
