"""The container of checkpoints and stored results: a JSON header, then tables of numbers.

Each rank writes its own block of each table. docs/formats.md describes the layout.
"""

import json
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._io.storage.atomic import Piece, Staging, as_bytes
from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure

FORMAT = 4  # The newest format that can be read.
# A file has the oldest format that knows its entries, so that older releases can read it.
_FIRST_FORMAT_WITH = {"series": 2, "experiments": 3, "meshes": 4}
_MAGIC = b"ocp_dolfinx\n"
_PREFIX = struct.Struct("<12sIQI")  # magic, format, length and checksum of the header
_CHUNK_ROWS = 1 << 18  # The rows that are filtered at once, which bounds the memory.

# A rank's rows, or a collective function that gives them in batches, of which all ranks have equally many.
type Table = np.ndarray | Callable[[], Iterable[np.ndarray]]
type Contents = tuple[dict[str, Any], dict[str, Table]]  # What JSON holds of an archive, and its tables.


def own_share(comm: MPI.Comm, table: np.ndarray) -> np.ndarray:
    """This rank's share of the rows of a table that all ranks have."""
    return np.array_split(table, comm.size)[comm.rank]


def is_archive(path: Path) -> bool:
    """Whether a file begins like an archive."""
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def write_archive(staging: Staging, path: Path, content: dict, tables: Mapping[str, Table]) -> None:
    """Write `content` as JSON, and the rows that each rank has of each table. Collective."""
    comm = staging.comm
    layout, starts, position = {}, {}, 0
    for name, table in tables.items():
        row_type, block = _survey(table() if callable(table) else [table])
        blocks, row_size = comm.allgather(block), 8 * row_type["columns"]
        starts[name] = position + row_size * sum(block["rows"] for block in blocks[: comm.rank])
        layout[name] = row_type | {"offset": position, "blocks": blocks}
        position += row_size * sum(block["rows"] for block in blocks)
    header = comm.bcast(json.dumps({"content": content, "tables": layout}).encode())
    keys = [key for own in (content, *content.get("experiments", {}).values()) for key in own]
    version = max(_FIRST_FORMAT_WITH.get(key, 1) for key in ("", *keys))
    head = _PREFIX.pack(_MAGIC, version, len(header), zlib.crc32(header)) + header
    pieces: list[Piece] = [
        (len(head) + starts[name], _as_stored(table)) for name, table in tables.items() if not callable(table)
    ]
    staging.write(path, [(0, head), *pieces] if comm.rank == 0 else pieces)
    for name, table in tables.items():
        position = len(head) + starts[name]
        for batch in map(_as_stored, table()) if callable(table) else ():
            staging.extend(path, [(position, batch)])
            position += batch.nbytes


def with_experiments(record: dict[str, Any], parts: Mapping[str, Contents]) -> Contents:
    """An archive that holds others."""
    content = {"record": record, "cells": next(iter(parts.values()))[0]["cells"]}
    tables = {
        _prefix(k) + name: table for k, (_, own) in enumerate(parts.values()) for name, table in own.items()
    }
    return content | {"experiments": {name: own for name, (own, _) in parts.items()}}, tables


def _prefix(experiment: int) -> str:
    return f"experiment/{experiment}/"


def _as_stored(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows, "<f8" if rows.dtype.kind == "f" else "<i8")


def _survey(batches: Iterable[np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The type of the rows, and their block. Its range lets a reader skip the blocks of far-away points."""
    block: dict[str, Any] = {"rows": 0, "crc32": 0}
    lows, highs = [], []
    for rows in map(_as_stored, batches):
        block = {"rows": block["rows"] + len(rows), "crc32": zlib.crc32(as_bytes(rows), block["crc32"])}
        if len(rows):
            lows.append([column.min() for column in rows.T])
            highs.append([column.max() for column in rows.T])
    if lows:
        block |= {"low": np.min(lows, axis=0).tolist(), "high": np.max(highs, axis=0).tolist()}
    return {"type": rows.dtype.str, "columns": rows.shape[1]}, block


class Archive:
    """An archive whose checksums have been verified. Opening is collective; reading is not."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        with shared_failure(comm):
            try:
                self._open()
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error

    def experiments(self) -> dict[str, "Archive"]:
        """Each that it holds, as an archive of its own."""
        parts = {}
        for number, (name, content) in enumerate(self.content.get("experiments", {}).items()):
            part, prefix = copy(self), _prefix(number)
            tables = {
                key.removeprefix(prefix): own for key, own in self._tables.items() if key.startswith(prefix)
            }
            vars(part).update(content=content, _tables=tables)
            parts[name] = part
        return parts

    def __contains__(self, name: str) -> bool:
        return name in self._tables

    def rows(self, name: str) -> int:
        return sum(self.block_sizes(name))

    def block_sizes(self, name: str) -> list[int]:
        """How many rows each rank has written."""
        return [block["rows"] for block in self._tables[name]["blocks"]]

    def table(self, name: str) -> np.ndarray:
        """A whole table, mapped into memory: only the rows that are used get read."""
        layout = self._tables[name]
        shape = (self.rows(name), layout["columns"])
        if not shape[0]:
            return np.zeros(shape, layout["type"])
        return np.ndarray(shape, layout["type"], self._data, layout["offset"])

    def rows_within(self, name: str, low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
        """In chunks, the rows whose first columns lie between `low` and `high`."""
        width = len(low)
        for block, rows in self._blocks(name):
            if len(rows) and np.all(block["low"][:width] <= high) and np.all(block["high"][:width] >= low):
                for first in range(0, len(rows), _CHUNK_ROWS):
                    chunk = rows[first : first + _CHUNK_ROWS]
                    yield chunk[np.all((chunk[:, :width] >= low) & (chunk[:, :width] <= high), axis=1)]

    def _blocks(self, name: str) -> Iterator[tuple[dict, np.ndarray]]:
        table, first = self.table(name), 0
        for block in self._tables[name]["blocks"]:
            yield block, table[first : first + block["rows"]]
            first += block["rows"]

    def _open(self) -> None:
        damaged = InputError(f"{self.path} is damaged or incomplete.")
        refresh_lookup(self.path)
        with self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            magic, version, length, checksum = _PREFIX.unpack(file.read(_PREFIX.size).ljust(_PREFIX.size))
            if magic != _MAGIC:
                raise InputError(f"{self.path} is not a result or checkpoint of ocp_dolfinx, or is damaged.")
            if version > FORMAT:
                raise InputError(f"{self.path} has format {version}, which needs a newer ocp_dolfinx.")
            text = file.read(min(length, size))
            if zlib.crc32(text) != checksum:
                raise damaged
            self._data = np.memmap(file, mode="r")[_PREFIX.size + length :]
        header = json.loads(text)
        self.content: dict[str, Any] = header["content"]
        self._tables: dict[str, dict] = header["tables"]
        if len(self._data) != sum(8 * self.rows(name) * t["columns"] for name, t in self._tables.items()):
            raise damaged
        blocks = [block for name in self._tables for block in self._blocks(name)]
        for block, rows in blocks[self.comm.rank :: self.comm.size]:
            if zlib.crc32(as_bytes(rows)) != block["crc32"]:
                raise damaged
