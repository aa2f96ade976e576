"""Text with two values, as a column of 0 and 1."""

import re
from dataclasses import dataclass

import polars as pl

from orthopanel.data.expressions.terms import sql_text
from orthopanel.data.sources.spellings import FALSE_WORDS, MISSING_WORDS, TRUE_WORDS
from orthopanel.starter.columns import ColumnProfile

_YES = {*TRUE_WORDS, "yes", "y", "t", "on", "ja", "j", "oui", "si", "sí", "sim", "treated", "treatment"}
_NO = {*FALSE_WORDS, "no", "n", "f", "off", "nein", "non", "não", "none", "control", "placebo", "untreated"}
# Two answers, each in a few cases and paddings, and some ways to say that there is none.
_MOST_SPELLINGS = 20


@dataclass(frozen=True)
class Coding:
    one: str
    zero: str
    # Whether the words themselves say which is which.
    is_evident: bool

    def sql(self, column: ColumnProfile) -> str:
        text = f"lower(trim({column.sql}))"
        return f"CASE {text} WHEN {sql_text(self.one)} THEN 1 WHEN {sql_text(self.zero)} THEN 0 END"

    def __str__(self) -> str:
        guess = "" if self.is_evident else ", which is a guess"
        return f"'{self.one}' counts as 1 and '{self.zero}' as 0{guess}"


def coding_of(column: ColumnProfile) -> Coding | None:
    if not column.is_text or len(column.levels) > _MOST_SPELLINGS:
        return None
    spelled = set(column.levels.cast(pl.String).str.strip_chars().str.to_lowercase())
    answers = sorted(spelled - (set(MISSING_WORDS) - _NO if len(spelled) == 2 else set(MISSING_WORDS)))
    if len(answers) != 2 or all(re.fullmatch(r"[\d.,]+", answer) for answer in answers):
        return None
    for one, zero in (answers, answers[::-1]):
        if zero in _NO or one in _YES or re.fullmatch(rf"(not?|non|un|in)[-_ ]?{re.escape(one)}", zero):
            # F is as likely to stand beside M as beside T.
            return Coding(one, zero, is_evident=min(len(one), len(zero)) > 1 or (one in _YES and zero in _NO))
    return Coding(answers[1], answers[0], is_evident=False)


def is_yes_or_no(column: ColumnProfile) -> bool:
    coding = coding_of(column)
    return coding is not None and coding.is_evident
