"""Adds partition columns, nested fields and derived columns to a table, and applies its filter."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import duckdb
import polars as pl

from fadcm._duck import connect_sealed
from fadcm.errors import InputError
from fadcm.reading.columnar import as_series
from fadcm.reading.columns import plain
from fadcm.reading.expressions import Shaping, brief, enclosed, quoted
from fadcm.reading.partitions import Partition
from fadcm.reading.table import TYPED, Batch, Table

_ROW = "fadcm row"
_NO_SUCH_COLUMN = re.compile(r"Referenced (column|table) .* not found|referenced that exists in the SELECT")


class Unfit(NamedTuple):
    problem: str
    lacks_columns: bool  # otherwise their types are wrong


def _field(value: str, kind: pl.DataType, path: list[str]) -> str | None:
    """SQL for a field of a nested value, or None if it has no such field. A list gives a list."""
    if not path:
        return value
    if isinstance(kind, pl.List | pl.Array):
        each = f"each{len(path)}"
        inner = _field(each, kind.inner, path)  # type: ignore[arg-type]
        return inner and f"list_transform({value}, lambda {each}: {inner})"
    fields = kind.to_schema() if isinstance(kind, pl.Struct) else {}
    for length in range(len(path), 0, -1):
        wanted = ".".join(path[:length])
        for name in sorted(fields, key=lambda name: name != wanted):
            if name.lower() == wanted.lower():
                return _field(f"({value}).{quoted(name)}", fields[name], path[length:])  # type: ignore[arg-type]
    return None


class Shaped:
    """A table with --derive and --where applied.

    An expression that does not fit it may be meant for another table, so it is skipped and reported in `unfit`.
    """

    def __init__(self, table: Table, partition: Partition, asked: Iterable[str], shaping: Shaping) -> None:
        self.table = table
        self.unfit: dict[str, Unfit] = {}  # by derived column
        self.where_problem = ""
        self._timezone = shaping.timezone
        taken = set(map(plain, table.names))
        self._constants = {key: value for key, value in partition.own.items() if plain(key) not in taken}
        self.names = [*table.names, *self._constants]
        used = shaping.columns()
        self._inputs = {
            name: index for index, name in reversed([*enumerate(self.names)]) if name.lower() in used
        }
        taken.update(map(plain, self._constants))
        self._outer = {
            key: pl.lit(value)
            for key, value in partition.outer.items()
            if key.lower() in used and plain(key) not in taken
        }
        self._computed: dict[str, str] = {}
        self._where: str | None = None
        self._flags = ", ".join(shaping.flags())
        for name in asked:
            self._add_field(name)
        for name, sql in shaping.derive.items():
            if problem := self._schema_error(f"--derive {name}={sql}", self._computed | {name: sql}, None):
                self.unfit[name] = Unfit(problem, bool(_NO_SUCH_COLUMN.search(problem)))
            else:
                self._computed[name] = sql
        if shaping.where:
            flag = f"{shaping.where_flag} {shaping.where}"
            self.where_problem = self._schema_error(flag, self._computed, shaping.where)
            self._where = None if self.where_problem else shaping.where
        for name in self._computed:
            replaced = (at for at, known in enumerate(self.names) if known.lower() == name.lower())
            at = next(replaced, len(self.names))
            self.names[at : at + 1] = [name]

    @property
    def problem(self) -> str:
        """Why the first expression that was skipped does not fit."""
        return next((unfit.problem for unfit in self.unfit.values()), self.where_problem)

    def is_derived(self, index: int) -> bool:
        return self.names[index] in self._computed

    def _add_field(self, dotted: str) -> None:
        """Add a nested field such as item.id as a column, unless a real column has that name."""
        if dotted in self.names:
            return
        for index, name in enumerate(self.table.names):
            if dotted.lower().startswith(name.lower() + "."):
                path = dotted[len(name) + 1 :].split(".")
                if sql := _field(quoted(name), self.table.kind(index), path):
                    self._inputs[name] = index
                    self._computed[dotted] = sql

    def _evaluate(self, inputs: pl.DataFrame, computed: Mapping[str, str], where: str | None) -> pl.DataFrame:
        """Evaluate the expressions in DuckDB, passing cells as data and never as SQL. Inside an expression, a
        name that is both derived and in the file means the file's column.
        """
        inputs = inputs.with_columns(**self._outer)
        replaced = {name.lower() for name in computed}
        columns = [quoted(name) for name in inputs.columns if name.lower() not in replaced]
        columns += [f"{enclosed(sql)} as {quoted(name)}" for name, sql in computed.items()]
        sql = f"""
            select {", ".join(map(quoted, [_ROW, *computed]))}
            from (select {", ".join(columns)} from batch)
            where {enclosed(where or "true")}"""
        with connect_sealed(self._timezone) as database:
            database.register("batch", inputs.to_arrow())
            found = database.sql(sql).to_arrow_table()
        return pl.DataFrame({name: as_series(found[name].combine_chunks()) for name in found.column_names})

    def _schema_error(self, flag: str, computed: Mapping[str, str], where: str | None) -> str:
        """Return why these expressions fail on this table's schema, or an empty string."""
        own = len(self.table.names)
        kinds = {name: self.table.kind(at) if at < own else pl.String() for name, at in self._inputs.items()}
        try:
            self._evaluate(pl.DataFrame(schema={_ROW: pl.UInt32(), **kinds}), computed, where)
        except duckdb.Error as error:
            cause = brief(error).partition("Candidate")[0].strip()
            advice = ""
            if "VARCHAR" in cause:
                advice = " Text is compared with text, or cast as in price::double."
            return f"{flag}: {cause}{advice} Its columns are: {', '.join(self.names[:60])}"
        return ""

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        wanted = {role: at for role, at in columns.items() if not self.is_derived(at)}
        derived = {role: self.names[at] for role, at in columns.items() if role not in wanted}
        if derived or self._where:
            wanted |= {TYPED + name: at for name, at in self._inputs.items()}
        own = {key: at for key, at in wanted.items() if at < len(self.table.names)}
        values = list(self._constants.values())
        constants = {
            key: pl.lit(values[at - len(self.table.names)]) for key, at in wanted.items() if key not in own
        }
        for parse in self.table.batches(own or {TYPED: 0}, size):
            yield partial(self._shape, parse, constants, derived)

    def _shape(
        self, parse: Callable[[], Batch], constants: Mapping[str, pl.Expr], derived: Mapping[str, str]
    ) -> Batch:
        batch = parse()
        rows = batch.rows.with_columns(**constants)
        if not (derived or self._where):
            return batch._replace(rows=rows)
        numbers = pl.int_range(pl.len()).alias(_ROW)
        inputs = rows.select(numbers, *(pl.col(TYPED + name).alias(name) for name in self._inputs))
        try:
            found = self._evaluate(inputs, self._computed, self._where)
        except duckdb.Error as error:
            advice = ""
            if isinstance(error, duckdb.DataError):
                advice = " try(...) around it gives null where it fails"
            raise InputError(f"{self._flags}: {brief(error)}.{advice}") from None
        kept = rows.drop(name for name in rows.columns if name.startswith(TYPED))[found[_ROW]]
        kept = kept.with_columns(found[name].alias(role) for role, name in derived.items())
        return batch._replace(rows=kept, filtered=len(rows) - len(kept))
