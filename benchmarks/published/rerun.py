"""Rerun the published tables, and print our figures beside theirs. It also runs under mpirun."""

import argparse
import json
import math
import time
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path
from zlib import crc32

from mpi4py import MPI

from compute import our_figures
from tables import published_tables


def rates(table, errors):
    """For each row but the first, the order in the published mesh size."""
    return {
        new: math.log(errors[old] / errors[new]) / math.log(table.size(old) / table.size(new))
        for old, new in pairwise(sorted(errors))
    }


def comparison(table, ours):
    heads = f"{'dofs' if table.by_dofs else 'level':>10}  published  rate       ours  rate  ratio"
    lines = [f"{table.name}: {table.problem} {table.case}".rstrip()]
    for quantity, errors in ours.items():
        theirs = table.column(quantity)
        lines += [f"  {quantity}", heads]
        for row, error in errors.items():
            cells = [f"{row:10}"]
            for column in (theirs, errors):
                rate = rates(table, column).get(row)
                cells += [f"{column[row]:9.2e}", "    " if rate is None else f"{rate:4.2f}"]
            lines.append("  ".join([*cells, f"{error / theirs[row]:5.2f}"]))
    return "\n".join(lines) + "\n"


def last_rows(table, ours):
    """One line of a Markdown table: for each quantity, the published error and rate, and then ours."""
    cells = [table.name, table.case]
    for quantity, errors in ours.items():
        row = max(errors)
        both = (table.column(quantity), errors)
        cells.append(" / ".join(f"{column[row]:.2e} ({rates(table, column)[row]:.2f})" for column in both))
    return f"| {' | '.join(cells)} |"


def chosen_rows(table, highest):
    """Of a table by unknowns, the rows up to the size of that level of the L-shape."""
    return [row for row in table.rows if row <= (3 * 4**highest if table.by_dofs else highest)]


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", default=["*"], metavar="TABLE", help="a name or pattern, as 'pfefferer-4.*'")
    add("--list", action="store_true", help="only list the tables")
    add("--highest-level", type=int, default=10, help="leave out the rows above this level")
    add("--reference-degree", type=int, choices=(1, 2), default=2, help="1: the thesis's own rough reference")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change the problem, as in solve")
    add("--last-rows", action="store_true", help="print each table's last row only, in Markdown")
    add("--store", type=Path, metavar="DIR", help="keep each table's figures here, and use those it holds")
    options, tables = parser.parse_args(), published_tables()
    for pattern in options.patterns:
        if not any(fnmatch(name, pattern) for name in tables):
            parser.error(f"no table is called {pattern!r}; --list shows them")
    chosen = [table for name, table in tables.items() if any(fnmatch(name, p) for p in options.patterns)]
    return options, [table.changed(*options.set) for table in chosen]


def stored_or_computed(table, rows, options):
    comm, degree = MPI.COMM_WORLD, options.reference_degree if table.is_rough else 1
    changes = f"-{crc32(repr(options.set).encode()):x}" if options.set else ""
    path = options.store and options.store / f"{table.name}-row{rows[-1]}-degree{degree}{changes}.json"
    if stored := comm.bcast(path and comm.rank == 0 and path.exists() and json.loads(path.read_text())):
        return {name: dict(zip(rows, errors, strict=True)) for name, errors in stored["errors"].items()}
    began = time.process_time()
    ours = our_figures(table, rows, degree)
    if path and comm.rank == 0:
        errors = {name: list(errors.values()) for name, errors in ours.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps({"errors": errors, "processor_seconds": time.process_time() - began}))
        draft.replace(path)
    return ours


def main():
    options, tables = arguments()
    for table in tables:
        rows = chosen_rows(table, options.highest_level)
        if options.list:
            text = f"{table.name:32}{table.problem:26}{table.case}".rstrip()
        elif len(rows) < 2:
            text = f"{table.name}: fewer than two rows up to level {options.highest_level}\n"
        else:
            text = (last_rows if options.last_rows else comparison)(
                table, stored_or_computed(table, rows, options)
            )
        if MPI.COMM_WORLD.rank == 0:
            print(text, flush=True)


if __name__ == "__main__":
    main()
