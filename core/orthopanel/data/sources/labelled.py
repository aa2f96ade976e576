"""Columns of numbers that carry value labels, as in Stata, SPSS and R's haven."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.spellings import declared_numbers, missing_note
from orthopanel.data.sources.table import RawTable

Code = int | float
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|don.?t know|do not know|no (answer|response|data|info)|non.?response"
    r"|not (applicable|available|asked|answered|ascertained|known|reported|stated|in universe)"
    r"|inapplicable|^(n/?a|n\.a\.|dk|niu)$|keine angabe|wei(ß|ss) nicht|verweigert|ne sait pas|no sabe",
    re.IGNORECASE,
)
# Surveys keep 97, 98, 99, 999 and the like for answers that are none.
_NINES = re.compile(r"9+[6-9]")


class LabelledColumn:
    """Groups where most values have a label, and otherwise a quantity. All files decide together."""

    def __init__(self, name: str, stored: Mapping[RawTable, pl.Series], options: ReadOptions) -> None:
        """`stored` holds each table's distinct values."""
        self._name, self._may_name = name, options.value_labels
        pooled = {code: text for table in stored for code, text in table.value_labels.get(name, {}).items()}
        self._labels: dict[RawTable, dict[Code, str]] = {}
        self._absent: dict[RawTable, dict[Code, str]] = {}
        self._codes: dict[RawTable, list[Code]] = {}
        for table, values in stored.items():
            known = pooled | table.value_labels.get(name, {})
            codes = values.drop_nulls().drop_nans().sort().to_list()
            labels = {code: known[code].strip() for code in codes if known.get(code, "").strip()}
            absent = {code: label for code, label in labels.items() if label in options.missing}
            absent |= declared_numbers(values.dtype, options)
            self._absent[table] = {code: absent[code] for code in codes if code in absent}
            self._codes[table] = [code for code in codes if code not in absent]
            self._labels[table] = {code: label for code, label in labels.items() if code not in absent}
        self._all_labels = {code: text for labels in self._labels.values() for code, text in labels.items()}
        present = {code for codes in self._codes.values() for code in codes}
        self._suspects = _likely_missing(self._all_labels, present)
        self._answers = present - set(self._suspects)
        self._named_answers = len(self._answers & self._all_labels.keys())
        self.is_text = self._may_name and 0 < len(self._answers) <= 2 * self._named_answers

    def declare(self, as_labels: bool) -> None:
        """Read it as its labels, if it has any, or else as its codes."""
        self.is_text = as_labels and self._may_name and bool(self._all_labels)

    def convert(self, table: RawTable, values: pl.Series) -> pl.Series:
        if self.is_text:
            names = self._names(table)
            codes, texts = pl.Series(list(names), dtype=values.dtype), list(names.values())
            return values.replace_strict(codes, texts, default=None, return_dtype=pl.String)
        absent = pl.Series(list(self._absent[table]), dtype=values.dtype)
        return values.set(values.is_in(absent.implode()).fill_null(False), None) if len(absent) else values

    def codes(self) -> dict[str, Code] | None:
        """The number behind each text, unless the files give one text to different numbers."""
        pairs = {(text, code) for table in self._codes for code, text in self._names(table).items()}
        codes = {text: int(code) if float(code).is_integer() else code for text, code in sorted(pairs)}
        return codes if len(codes) == len(pairs) else None

    def notes(self) -> list[Notice]:
        words = sorted({word for absent in self._absent.values() for word in absent.values()})
        notes = [missing_note(self._name, word) for word in words]
        if self.is_text:
            message = (
                f"Value labels name the groups of '{self._name}'. "
                "For the codes, set data.read.value_labels to false."
            )
            return [*notes, Notice("value_labels", message)]
        if self._suspects:
            label = self._all_labels[self._suspects[0]]
            message = (
                f"'{self._name}' is used as a number, including {self._shown(self._suspects)}. If a code "
                f"stands for a missing value, list its label in data.read.missing, as in [{_quoted(label)}]."
            )
            notes.append(Notice("missing_code", message))
        if self._may_name and self._named_answers:
            message = (
                f"'{self._name}' is read as numbers. {self._named_answers:,} of its {len(self._answers):,} "
                f"values have a label: {self._shown(sorted(self._answers & self._all_labels.keys()))}. List "
                "any that mean missing in data.read.missing; for groups, list the column in data.categorical."
            )
            notes.append(Notice("value_labels", message))
        return notes

    def _shown(self, codes: list[Code]) -> str:
        return name_some([f"{_spelled(code)} ({self._all_labels[code]!r})" for code in codes])

    def _names(self, table: RawTable) -> dict[Code, str]:
        """Each code's label, or the code itself. Where names coincide, the code keeps the groups apart."""
        shared = {
            name
            for other in self._codes
            for name, uses in Counter(self._plain_names(other).values()).items()
            if uses > 1
        }
        return {
            code: f"{name} ({_spelled(code)})" if name in shared else name
            for code, name in self._plain_names(table).items()
        }

    def _plain_names(self, table: RawTable) -> dict[Code, str]:
        return {code: self._labels[table].get(code) or _spelled(code) for code in self._codes[table]}


def _spelled(code: Code) -> str:
    return str(code).removesuffix(".0")


def _quoted(label: str) -> str:
    """As YAML reads it."""
    return '"' + label.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _likely_missing(labels: Mapping[Code, str], present: Collection[Code]) -> list[Code]:
    """Codes whose label says that there is no answer, or that lie apart from the unlabelled values."""
    unlabelled = [code for code in present if code not in labels]
    low, high = (min(unlabelled), max(unlabelled)) if unlabelled else (-float("inf"), float("inf"))

    def lies_apart(code: Code) -> bool:
        # A label with a number in it, as in "99 or more", marks a top code.
        is_nines = code > high + 1 and _NINES.fullmatch(_spelled(code)) and not re.search(r"\d", labels[code])
        return code < 0 <= low or bool(is_nines)

    return sorted(code for code, label in labels.items() if _NO_ANSWER.search(label) or lies_apart(code))
