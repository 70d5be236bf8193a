"""The files of a PEtab problem of format 1, read by the petab library, and checked for what odeplan needs of them."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from odeplan.errors import DataError, ModelError, OdeplanError
from odeplan.formats.extra import content_of, library

_COLUMNS = {
    "condition": ("conditionId",),
    "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
    "observable": ("observableId", "observableFormula", "noiseFormula"),
    "parameter": ("parameterId", "parameterScale", "estimate"),
}


@dataclass(frozen=True)
class Tables:
    """All but the measurements have their ids as the index."""

    sbml: Path
    conditions: pd.DataFrame
    measurements: pd.DataFrame
    observables: pd.DataFrame
    parameters: pd.DataFrame


def tables_of(path: Any) -> Tables:
    """From the problem's YAML file. Only the files that it lists are opened."""
    yaml, content = library("yaml"), content_of(path)
    try:
        stated = yaml.safe_load(content)
        version = str(stated["format_version"])
        if version.partition(".")[0] != "1":
            raise unsupported(f"format version {version}")
        problems, parameters = stated["problems"], stated["parameter_file"]
        features = {
            "several problems or models": len(problems) > 1 or len(problems[0]["sbml_files"]) > 1,
            "extensions": stated.get("extensions"),
            "a mapping table": problems[0].get("mapping_files"),
        }
        lists = {kind: problems[0][f"{kind}_files"] for kind in ("condition", "measurement", "observable", "sbml")}
        lists["parameter"] = [parameters] if isinstance(parameters, str) else parameters
        files = {
            kind: [each if "://" in each else Path(path).parent / each for each in names]
            for kind, names in lists.items()
        }
        sbml = files.pop("sbml")[0]
    except (yaml.YAMLError, KeyError, IndexError, TypeError, AttributeError) as error:
        cause = f"it has no entry {error}" if isinstance(error, KeyError) else "it does not list a problem's files"
        raise DataError(f"{Path(path).name} is no PEtab problem: {cause}. Pass the problem's YAML file.") from None
    if any(features.values()):
        raise unsupported(" and ".join(what for what, used in features.items() if used))
    conditions, measurements, observables, parameters = (_table(kind, files[kind]) for kind in _COLUMNS)
    return Tables(
        sbml, conditions.drop(columns="conditionName", errors="ignore"), measurements, observables, parameters
    )


def _table(kind: str, paths: list[Any]) -> pd.DataFrame:
    read: Callable[[Any], pd.DataFrame] = getattr(library("petab.v1"), f"get_{kind}_df")
    parts = []
    for path in paths:
        try:
            part = pd.read_csv(io.BytesIO(content_of(path)), sep="\t", encoding_errors="replace")
            if missing := [name for name in _COLUMNS[kind] if name not in part.rename(columns=str.strip)]:
                raise DataError(
                    f"{path.name} has no column {missing[0]!r}. Save it as PEtab's {kind} table, with tabs."
                )
            parts.append(read(part.rename(columns=str.strip).dropna(how="all")))
        except OdeplanError:
            raise
        except (ValueError, KeyError, AssertionError) as error:
            raise DataError(f"{path.name} is no {kind} table: {error}. Correct it.") from None
    if not sum(map(len, parts)) and kind != "parameter":
        raise DataError(f"The problem's {kind} table is empty. Give it at least one row.")
    table = pd.concat(parts, ignore_index=kind == "measurement")
    if table.index.has_duplicates:
        raise DataError(f"The {kind} table has {table.index[table.index.duplicated()][0]!r} twice. Keep one.")
    return table


def entry(row: Any, column: str, default: Any = None) -> Any:
    """A cell, or `default` where it is empty or the table has no such column."""
    value = row.get(column)
    return default if pd.isna(value) or value == "" else value


def formula_of(text: Any) -> Any:
    """Parsed by PEtab's own grammar, which runs no code. Nothing in it is evaluated."""
    try:
        return library("petab.v1.math").sympify_petab(str(text), evaluate=False)
    except (ValueError, TypeError, RecursionError) as error:
        raise ModelError(f"The formula {str(text)[:80]!r} cannot be read: {str(error)[:200]}. Correct it.") from None


def unsupported(what: str) -> ModelError:
    return ModelError(f"The PEtab problem uses {what}, which odeplan does not support. Rewrite the problem without it.")
