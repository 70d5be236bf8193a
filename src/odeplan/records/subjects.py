"""The subjects whose rows one table holds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from odeplan.errors import DataError, suggest
from odeplan.records.column import Column, key
from odeplan.records.tables.numerals import as_text

T = TypeVar("T")


@dataclass
class Subjects:
    """The header of their column, their labels in order of time, and whether a model has asked which is which."""

    header: str
    labels: tuple[str, ...]
    told_apart: bool = False

    @classmethod
    def of(cls, header: str | None, columns: Iterable[Column]) -> "Subjects | None":
        owners = [column.owners for column in columns if column.owners is not None]
        labels = tuple(label for label in pd.unique(np.concatenate(owners)) if label) if owners else ()
        if all(label.isdecimal() for label in labels):
            labels = tuple(sorted(labels, key=int))
        return cls(header, labels) if header and labels else None

    def refusal(self) -> DataError:
        return DataError(
            f"The record holds {len(self.labels):,} values of {self.header!r}, and the model takes them for one. "
            f"Keep one with select={{{self.header!r}: {self.labels[0]!r}}} (--select {self.header}={self.labels[0]}), "
            "or give each of record.subjects to od.population."
        )

    def require_one(self, column: Column, *, shared: bool) -> None:
        """Refuse an input of several subjects, unless it is a level that can be `shared` and they do share it."""
        if column.owners is None or len(set(column.owners) - {""}) < 2:
            return
        entries = pd.DataFrame({"time": column.times, "value": column.values, "owner": column.owners})
        if not shared or (entries.groupby(["time", "value"]).owner.nunique() < entries.owner.nunique()).any():
            raise self.refusal()


class BySubject(Mapping[str, T], Generic[T]):
    """What `make` makes of each subject's columns, once it is asked for. An entry of no subject is everyone's."""

    def __init__(
        self, labels: Iterable[str], columns: Mapping[str, Column], make: Callable[[dict[str, Column]], T]
    ) -> None:
        self._labels, self._columns, self._make = dict.fromkeys(labels), columns, make
        self._rows = {
            name: pd.Series(column.times).groupby(column.owners).indices
            for name, column in columns.items()
            if column.owners is not None
        }

    def __getitem__(self, label: object) -> T:
        if (text := as_text(label)) not in self._labels:
            raise KeyError(f"There is no subject {label!r}. {suggest(key(text), list(self._labels)[:20])}")
        columns = dict(self._columns)
        for name, rows in self._rows.items():
            columns[name] = columns[name].take(np.union1d(rows.get(text, []), rows.get("", [])).astype(int))
        return self._make(columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)
