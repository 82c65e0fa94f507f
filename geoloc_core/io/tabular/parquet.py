"""From a Parquet file to columns of cells. Only the wanted columns are unpacked."""

import io
import uuid
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.formats import Grid
from geoloc_core.io.tabular.headers import Vocabulary
from geoloc_core.io.tabular.sources import check_size, check_unpacked


def from_parquet(data: bytes, name: str, vocabulary: Vocabulary) -> Grid:
    try:
        return _read(data, name, vocabulary)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{name}: is not a readable .parquet file ({error}).") from None


def _read(data: bytes, name: str, vocabulary: Vocabulary) -> Grid:
    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    metadata, schema = file.metadata, file.schema_arrow
    headers = [header for header in schema.names if not header.startswith("__index_level_")]
    nested = {field.name for field in schema if pa.types.is_nested(field.type)}
    headers = [f"{header} (nested) values" if header in nested else header for header in headers]
    wanted = [header for header in dict.fromkeys(headers) if vocabulary.wants(header)]
    chunks = (
        metadata.row_group(group).column(column)
        for group in range(metadata.num_row_groups)
        for column in range(metadata.num_columns)
    )
    size = sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in wanted)
    fixed = (f.type for f in schema if f.name in wanted and pa.types.is_fixed_size_binary(f.type))
    widths = (kind.byte_width for kind in fixed)
    size += metadata.num_rows * (8 * max(len(wanted), 1) + sum(widths))
    check_size(8 * metadata.num_rows * len(wanted), name)
    check_unpacked(size, len(data), name)

    # Repeated text stays a dictionary until its full size is known.
    table = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=wanted).read(wanted)
    check_unpacked(size + sum(map(_text_size, table.columns)), len(data), name)
    cells = {
        headers.index(header): _series(column)
        for header, column in zip(table.column_names, table.columns, strict=True)
    }
    # pandas keeps an index that counts evenly in its own notes, and not as a column.
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *headers):
            count = np.arange(metadata.num_rows)
            cells[len(headers)] = pd.Series(index["start"] + index["step"] * count)
            headers.append(str(index["name"]))
    return Grid(headers, pd.DataFrame(cells, copy=False), np.arange(metadata.num_rows) + 1)


def _text_size(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    lengths = (
        pyarrow.compute.binary_length(chunk.dictionary).take(chunk.indices)
        for chunk in column.chunks
        if _is_text(chunk.dictionary.type) or _is_binary(chunk.dictionary.type)
    )
    return sum(pyarrow.compute.sum(each).as_py() or 0 for each in lengths)


def _series(column: pa.ChunkedArray) -> pd.Series:
    """Nothing goes through a float or a Python time, which would lose digits."""
    kind = getattr(column.type, "storage_type", column.type)
    column = column.cast(kind := kind.value_type if pa.types.is_dictionary(kind) else kind)
    if _is_binary(kind):
        return _binary_as_text(column)
    if _is_text(kind) or pa.types.is_decimal(kind):
        return pd.Series(pd.arrays.ArrowStringArray(column.cast(pa.large_string())))
    if pa.types.is_time(kind):
        column = column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if pa.types.is_integer(kind):
        whole: Any = pd.UInt64Dtype() if pa.types.is_unsigned_integer(kind) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: whole)
    return column.to_pandas()


def _binary_as_text(column: pa.ChunkedArray) -> pd.Series:
    """As UTF-8 if all of it is; otherwise as UUIDs or in hexadecimal."""
    cells = column.to_pylist()
    try:
        texts = {cell: cell.decode() for cell in set(cells) - {None}}
    except UnicodeError:
        texts = {
            cell: str(uuid.UUID(bytes=cell)) if len(cell) == 16 else cell.hex()
            for cell in set(cells) - {None}
        }
    return pd.Series([texts.get(cell) for cell in cells], dtype="string[pyarrow]")


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _is_binary(kind: pa.DataType) -> bool:
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return any(test(kind) for test in tests)
