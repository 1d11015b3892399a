"""Writes an Exodus file with netCDF4, in a process of its own: it may not load beside petsc4py."""

import json
import sys

import netCDF4
import numpy as np


def write(path, netcdf_format, kind, points, sides):
    """One element in block 7, "body", each side in a set of its own, and a set of the first nodes."""
    points = np.array(points, float)
    with netCDF4.Dataset(path, "w", format=netcdf_format) as file:
        file.setncatts({"title": "", "floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        file.setncatts({"version": np.float32(5.1), "api_version": np.float32(5.1)})
        counts = {"num_dim": points.shape[1], "num_side_sets": sides, "len_name": 33, "len_string": 33}
        counts |= dict.fromkeys(["num_nodes", "num_nod_per_el1"], len(points))
        counts |= dict.fromkeys(["num_elem", "num_el_blk", "num_el_in_blk1", "num_node_sets"], 1)
        counts |= {f"num_side_ss{k + 1}": 1 for k in range(sides)} | {"time_step": None}
        for name, count in (
            counts | {"num_nod_ns1": len(points) // 2 + (kind == "TETRA4") + (kind == "TRI3")}
        ).items():
            file.createDimension(name, count)

        def add(name, dimensions, values, kind="i4", /, **attributes):
            file.createVariable(name, kind, dimensions).setncatts(attributes)
            file[name][:] = values

        file.createVariable("time_whole", "f8", "time_step")
        for axis, values in zip("xyz", points.T, strict=False):
            add(f"coord{axis}", "num_nodes", values, "f8")
        for short, count, numbers in [
            ("eb", "num_el_blk", [7]),
            ("ns", "num_node_sets", [30]),
            ("ss", "num_side_sets", 11 + np.arange(sides)),
        ]:
            add(f"{short}_prop1", count, numbers, name="ID")
            add(f"{short}_status", count, 1)
        add("eb_names", ("num_el_blk", "len_name"), np.frombuffer(b"body".ljust(33, b"\0"), "S1"), "S1")
        add("node_ns1", "num_nod_ns1", 1 + np.arange(len(file.dimensions["num_nod_ns1"])))
        add("connect1", ("num_el_in_blk1", "num_nod_per_el1"), 1 + np.arange(len(points)), elem_type=kind)
        for k in range(1, sides + 1):
            add(f"elem_ss{k}", f"num_side_ss{k}", 1)
            add(f"side_ss{k}", f"num_side_ss{k}", k)


write(*json.loads(sys.argv[1]))
