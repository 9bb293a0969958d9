"""Reads latency from JSON: nested objects, a matrix, a list of pairs, or a program's answer."""

import json
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ncsd import InputError
from ncsd.files.cells import BadCell, Numbers, as_name, quoted, unit_in, unit_named
from ncsd.files.choice import ColumnChoice, no_column
from ncsd.files.forms import prometheus
from ncsd.files.forms.atlas import atlas_probes, is_atlas_result
from ncsd.files.headers import match_roles, plain_header, split_header
from ncsd.files.lines import whole_text
from ncsd.files.notes import WrongForm, listed
from ncsd.files.pairs import (
    PAIR_COLUMNS,
    Hosts,
    Measured,
    check_host_count,
    mark_lost,
    median_matrix,
    overrule,
    settle_unit,
)
from ncsd.files.roles import Header, column_roles, describe_roles

_WRAPPERS = ("rtt", "latency", "latencies", "matrix", "data", "results", "measurements")
_NAME_LISTS = ("hosts", "names", "index", "nodes", "regions", "labels")
_BLANK = re.compile(r"\s*")


def latency_of_json(
    label: str, lines: Iterable[str], unit: str | None, choice: ColumnChoice
) -> Measured:
    """Read one document, or one a line."""
    return _Reader(label, choice).read(_parse(label, lines), unit)


class _Reader:
    def __init__(self, label: str, choice: ColumnChoice) -> None:
        self._label = label
        self._choice = choice
        self._form = "JSON"
        self._facts: list[str] = []
        self._roles: dict[tuple[str, ...], dict[str, str]] = {}
        self._hosts = Hosts(label)
        self._numbers = Numbers(times=True)
        self._units: set[str] = set()
        self._sources, self._targets, self._rtt = array("q"), array("q"), array("d")

    def read(self, document: Any, unit: str | None) -> Measured:
        if (series := prometheus.series_in(self._label, document)) is not None:
            result = prometheus.probes_of(self._label, series, self._choice)
            self._form, self._facts = prometheus.NAME, result.facts
            self._note_unit(result.unit or unit or "s")  # Prometheus's own convention
            self._add_probes(result.probes)
        else:
            self._add_document(document, unit)
        return self._measured(unit)

    def _add_document(self, document: Any, unit: str | None) -> None:
        beside: dict[str, Any] = {}
        while isinstance(document, dict) and (key := _wrapped_key(document)) is not None:
            beside |= document
            self._note_unit(unit_in(key))
            document = document[key]
        self._note_stated_unit(beside.get("unit", beside.get("units")))
        if isinstance(document, dict) and not _is_record(document):
            self._add_nested(document)
        elif isinstance(document, list) and document and isinstance(document[0], list):
            self._add_matrix(document, beside)
        elif document:
            self._add_records(document if isinstance(document, list) else [document], unit)

    def _measured(self, unit: str | None) -> Measured:
        if not self._hosts.names:
            raise InputError(f"{self._label} has no round-trip time between two hosts")
        if len(self._units) > 1:
            raise InputError(f"{self._label} mixes the units {' and '.join(sorted(self._units))}")
        names = self._hosts.names
        sources, targets = np.array(self._sources, np.intp), np.array(self._targets, np.intp)
        rtt = mark_lost(
            np.array(self._rtt), lambda at: self._at(self._sources[at], self._targets[at])
        )
        unit = overrule(self._label, next(iter(self._units), None), unit)
        unit = settle_unit(self._label, self._numbers, unit)
        matrix = median_matrix(len(names), sources, targets, rtt)
        return Measured(names, matrix, unit, form=self._form, facts=self._facts)

    def _add_nested(self, document: dict[str, Any]) -> None:
        self._note_stated_unit(document.get("unit", document.get("units")))
        rows = {name: row for name, row in document.items() if isinstance(row, dict)}
        if not rows or any(isinstance(row, list) and row for row in document.values()):
            raise WrongForm(
                f"{self._label}: the JSON must be {{from: {{to: rtt}}}}, a matrix, "
                "or a list of {from, to, rtt}"
            )
        sources = self._hosts.number_distinct(list(map(_name, rows)), lambda _: self._label)
        for source, row in zip(sources.tolist(), rows.values(), strict=True):
            targets = self._hosts.number(list(map(_name, row)), lambda _: self._label)
            for target, value in zip(targets.tolist(), row.values(), strict=True):
                self._add(source, target, value)

    def _add_matrix(self, rows: list[Any], beside: dict[str, Any]) -> None:
        check_host_count(self._label, len(rows))
        lists = {key: value for key, value in beside.items() if isinstance(value, list)}
        row_names = next((lists[key] for key in _NAME_LISTS if key in lists), lists.get("columns"))
        row_names = row_names or [f"host-{index}" for index in range(len(rows))]
        sources, targets = (
            self._hosts.number_distinct(list(map(_name, names)), lambda _: self._label).tolist()
            for names in (row_names, lists.get("columns", row_names))
        )
        if len(sources) != len(rows):
            raise InputError(f"{self._label} has {len(sources)} names for {len(rows)} rows")
        for index, (source, row) in enumerate(zip(sources, rows, strict=True)):
            if not isinstance(row, list) or len(row) != len(targets):
                raise InputError(
                    f"{self._label}, row {index + 1}: a list of {len(targets)} numbers is needed"
                )
            for target, value in zip(targets, row, strict=True):
                self._add(source, target, value)

    def _add_records(self, items: list[Any], unit: str | None) -> None:
        for index, item in enumerate(items):
            if not isinstance(item, dict):
                raise WrongForm(f"{self._item(index)}: an object with from, to and rtt is needed")
        if is_atlas_result(items[0]):
            if unit not in (None, "ms"):
                raise InputError(f"{self._label}: RIPE Atlas results are in ms, not {unit}")
            self._form = "RIPE Atlas ping results"
            self._note_unit("ms")
            self._add_probes(list(atlas_probes(self._label, items)))
            return
        self._add_probes([(*self._pair(item, index), index) for index, item in enumerate(items)])
        keys, roles = max(self._roles.items(), key=lambda found: len(found[1]))
        if "rtt" not in roles:
            if "rtt" in self._choice.roles:
                raise no_column(self._label, self._choice.roles["rtt"], keys)
            raise InputError(
                f"{self._label}: none of the keys {listed(keys)} is known to hold round-trip "
                "times: name that one 'rtt', or give --columns rtt=NAME"
            )
        self._facts = describe_roles(Header(0, keys, {r: keys.index(k) for r, k in roles.items()}))

    def _add_probes(self, probes: list[tuple[str, str, Any, int]]) -> None:
        sources, targets = (
            self._hosts.number(names, lambda at: self._item(probes[at][3])).tolist()
            for names in ([probe[0] for probe in probes], [probe[1] for probe in probes])
        )
        for source, target, probe in zip(sources, targets, probes, strict=True):
            self._add(source, target, probe[2])

    def _pair(self, item: dict[str, Any], index: int) -> tuple[str, str, Any]:
        if (roles := self._roles.get(keys := tuple(item))) is None:
            found = column_roles(keys, PAIR_COLUMNS, self._choice)
            self._choice.mark_used(PAIR_COLUMNS)
            roles = self._roles[keys] = {role: keys[at[0]] for role, at in found.items() if at}
            self._note_unit(_unit_of_key(roles.get("rtt", "")))
        if "from" not in roles or "to" not in roles:
            raise WrongForm(
                f"{self._item(index)}: an object with from, to and rtt is needed, but this has "
                f"{listed(keys)}; --columns from=NAME,to=NAME says which they are"
            )
        self._note_stated_unit(item.get("unit"))
        return _name(item[roles["from"]]), _name(item[roles["to"]]), item.get(roles.get("rtt", ""))

    def _item(self, index: int) -> str:
        return f"{self._label}, item {index + 1}"

    def _add(self, source: int, target: int, value: Any) -> None:
        """A pair's value is a time, a list of repeats, or an object that has either."""
        if isinstance(value, dict) and (key := _key_for("rtt", tuple(value))):
            self._note_unit(_unit_of_key(key))
            self._note_stated_unit(value.get("unit"))
            value = value[key]
        for sample in value if isinstance(value, list) else (value,):
            try:
                self._rtt.append(self._number(sample))
            except BadCell as error:
                raise InputError(f"{self._at(source, target)}: {error}") from None
            self._sources.append(source)
            self._targets.append(target)

    def _number(self, value: Any) -> float:
        if type(value) is float:
            self._numbers.has_bare |= value > 0
            return value
        if value is None:
            return math.nan
        return self._numbers.read(value.strip() if isinstance(value, str) else json.dumps(value))

    def _note_unit(self, unit: str | None) -> None:
        if unit:
            self._units.add(unit)

    def _note_stated_unit(self, word: Any) -> None:
        if isinstance(word, str):
            if unit_named(word) is None:
                raise InputError(f"{self._label}: unknown unit {quoted(word)}: use s, ms, us or ns")
            self._note_unit(unit_named(word))

    def _at(self, source: int, target: int) -> str:
        names = self._hosts.names
        return f"{self._label}, from {quoted(names[source])} to {quoted(names[target])}"


@lru_cache(maxsize=256)
def _unit_of_key(key: str) -> str | None:
    return unit_named(split_header(key)[1] or "") or unit_in(key)


@lru_cache(maxsize=256)
def _key_for(column: str, keys: tuple[str, ...]) -> str | None:
    found = match_roles(keys, {column: PAIR_COLUMNS[column]})
    return keys[found[column][-1]] if found else None


def _is_record(document: dict[str, Any]) -> bool:
    source = _key_for("from", tuple(document)[:100])
    return source is not None and not isinstance(document[source], dict | list)


def _wrapped_key(document: dict[str, Any]) -> str | None:
    """The key that holds the measurements, if this object only wraps them."""

    def holds_table(value: Any) -> bool:
        inner = list(value.values()) if isinstance(value, dict) else value
        if not isinstance(inner, list) or not inner:
            return False
        if isinstance(value, list):
            return isinstance(inner[0], dict | list)
        # A host's own row may hold objects too, such as {"avg": 3}.
        return any(isinstance(row, dict) and not _key_for("rtt", tuple(row)[:20]) for row in inner)

    if is_atlas_result(document):
        return None
    keys = [key for key, value in document.items() if holds_table(value)]
    known = [key for wrapper in _WRAPPERS for key in keys if plain_header(key) == wrapper]
    if known:
        return known[0]
    return keys[0] if len(keys) == 1 else None


def _name(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("name")
    return as_name(str(value).strip()) if isinstance(value, str | int) else ""


def _parse(label: str, lines: Iterable[str]) -> Any:
    def refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{label}: the key {quoted(key)} appears twice in one object")
        return found

    text = whole_text(label, lines, "JSON").rstrip()
    decoder = json.JSONDecoder(object_pairs_hook=refuse_repeats)
    documents, position = [], 0
    try:
        while (blank := _BLANK.match(text, position)) and blank.end() < len(text):
            document, position = decoder.raw_decode(text, blank.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        where = f"{label}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON: {error.msg}") from error
    except InputError:
        raise
    except (RecursionError, ValueError) as error:
        raise InputError(f"{label}: the JSON is nested too deeply or has a huge number") from error
    if len(documents) > 1 and all(
        isinstance(d, list) and d and isinstance(d[0], dict) for d in documents
    ):
        return [item for page in documents for item in page]
    return documents[0] if len(documents) == 1 else documents
