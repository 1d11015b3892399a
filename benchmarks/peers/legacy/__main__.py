"""A peer's solve of one case: `legacy CASE PEER ALGORITHM MINIMUM ACCURACY LIMIT`, in legacy FEniCS.

It is stopped at the first iterate with the accuracy, which a user could not know, or after LIMIT seconds.
"""

import json
import sys
import time
from contextlib import suppress
from importlib import import_module

import fenics
from cases import CASES
from forms import forms_of


class Stop(Exception):
    """Carries the objective out of a solve."""


def stop(objective):
    calls.append(objective)
    if len(calls) > 2:
        raise Stop


def stop_if_done(objective):
    if abs(objective / minimum - 1) <= accuracy or time.process_time() - began > limit:
        raise Stop(objective)


fenics.set_log_level(fenics.LogLevel.ERROR)
fenics.parameters["form_compiler"].update({"cpp_optimize": True, "cpp_optimize_flags": "-O2"})
name, peer, algorithm = sys.argv[1:4]
minimum, accuracy, limit = map(float, sys.argv[4:])
case, minimize, calls = CASES[name], import_module(f"with_{peer.lower()}").minimize, []
with suppress(Stop):  # It compiles the forms.
    minimize(forms_of(name, 8), case, algorithm, stop)
forms, is_reached = forms_of(name, case.coarse * 2**case.levels), False
began = time.process_time()
try:
    minimize(forms, case, algorithm, stop_if_done)
except Stop as end:
    is_reached = abs(end.args[0] / minimum - 1) <= accuracy
print(json.dumps({"seconds": time.process_time() - began, "is_reached": bool(is_reached)}))
