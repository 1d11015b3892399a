"""Seeded random combinations of the features, judged by a finite element code in NumPy.

A *structure* fixes the forms, so its cases share their compiled code. A *case* sets the numbers: Constants,
weights, bounds, units and the start. Its id is STRUCTURE:CASE. `python tests/combinations --help` runs them.

| Module | Its job |
|---|---|
| `terms` | The tables of controls, state terms, objectives and integrands |
| `drawing` | A `Case` from its id |
| `building` | The `ocp.Problem` of a case, in the case's units |
| `starts` | The ways to start a solve |
| `elements`, `reference` | The same discrete problem in NumPy, without units |
| `gathering` | The mesh and a result from all ranks, in the reference's order |
| `trial` | Both sides of a case together, with bounds that can be met |
| `descent`, `judging` | SciPy's search for a better point, and the verdict |
| `features` | What the quick tests must cover |

A new term is a row in `terms`, a new start one in `starts`, and a new check one in `judging`.
"""
