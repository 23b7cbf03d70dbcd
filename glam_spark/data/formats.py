"""Telling a file's format, and reading what a Parquet file records about its columns."""

import io
from typing import IO

import pyarrow as pa

from glam_spark.data.archives import is_workbook
from glam_spark.engine.files import Entry, FileSystem
from glam_spark.engine.meanings import Meaning, Meanings
from glam_spark.errors import InputError

MOST_WHOLE = 2 * 10**9  # the bytes of a file that one process reads into memory


def form_of(system: FileSystem, file: Entry) -> str:
    """A file's format by its first bytes, or where those do not tell, by its name."""
    head, name = system.read(file.path, 16), file.name.lower()
    marks = {b"PAR1": "parquet", b"\x89HDF": "omx", b"<stata_dta>": "Stata", b"$FL": "SPSS"}
    for mark, form in marks.items():
        if head.startswith(mark):
            return form
    if head.startswith(b"PK\x03\x04"):
        with binary_file(system, file) as opened:
            return "csv" if is_workbook(opened) else "zip"
    if name.endswith((".rds", ".rda", ".rdata")):
        return "R"
    return "Stata" if name.endswith(".dta") else "csv"


def binary_file(system: FileSystem, file: Entry) -> IO[bytes]:
    """Open a file for reading and seeking. One that is not on this machine is fetched whole."""
    if file.store == "file:":
        return open(file.location, "rb")
    if file.size > MOST_WHOLE:
        raise InputError(f"{file.path} is over 2 GB; copy it to this machine, or use Parquet")
    return io.BytesIO(system.read(file.path))


def parquet_meanings(file: Entry) -> Meanings:
    """Read the durations, time zones and ordered levels that Arrow noted in a local file."""
    from pyarrow import parquet

    meanings: dict[str, Meaning] = {}
    if file.store != "file:":
        return meanings
    with parquet.ParquetFile(file.location) as opened:
        for field in opened.schema_arrow:
            meanings[field.name] = Meaning.of_type(field.type)
            if pa.types.is_dictionary(field.type) and field.type.ordered and opened.num_row_groups:
                from glam_spark.engine.frames import levels_of  # which imports pandas

                rows = opened.read_row_group(0, [field.name])
                meanings[field.name] = Meaning(order=levels_of(rows[0]) if len(rows) else ())
    return meanings
