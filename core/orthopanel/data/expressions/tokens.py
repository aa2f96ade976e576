"""Cuts an expression into words, and refuses what cannot be part of a row expression."""

import re
from itertools import pairwise
from typing import NamedTuple

from orthopanel.errors import ConfigError

_TOKEN = re.compile(
    r"""(?P<text>'(?:[^']|'')*')
      | (?P<quoted>"(?:[^"]|"")*"|`[^`]*`)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w))
      | (?P<word>\w+)
      | (?P<mark>--|/\*|::|<=>|->>?|!?~~?\*?|\^@|\|\||//|[<>=!]=|<>|\S)""",
    re.VERBOSE,
)
_QUERY_WORDS = {"select", "union", "intersect", "except", "join", "exists", "over"}
# These open a query only before another name, so a column may be called `table`.
_QUERY_OPENERS = {"table", "values", "with", "from"}
KEYWORDS = {
    *("and", "or", "not", "xor", "in", "is", "between", "like", "ilike", "regexp", "rlike"),
    *("when", "then", "else", "end", "as", "from", "for", "distinct"),
}
MOST_NESTING = 100
_MOST_TOKENS = 4_000


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def word(self) -> str:
        """A bare word in lower case, or a mark. Quoted text is never syntax."""
        return self.text.lower() if self.kind in ("word", "mark") else ""


def tokenize(key: str, text: str) -> list[Token]:
    """The tokens, and then one of the kind `end`."""
    tokens = [Token(found.lastgroup or "", found[0], *found.span()) for found in _TOKEN.finditer(text)]
    if len(tokens) > _MOST_TOKENS:
        raise ConfigError(f"{key}: the expression is longer than the limit of {_MOST_TOKENS:,} words.")
    tokens.append(Token("end", "", len(text), len(text)))
    depth, previous = 0, "("
    for token, following in pairwise(tokens):
        before_name = following.kind == "word" and following.word not in KEYWORDS
        if token.word in _QUERY_WORDS or (token.word in _QUERY_OPENERS and previous == "(" and before_name):
            raise ConfigError(
                f"{key}: '{text}' holds a subquery or window ({token.text.upper()}). Only row expressions "
                "are allowed. If that is a column's name, put it in double quotes."
            )
        if token.word in (";", "--", "/*", "'", '"', "`", "$", "\\"):
            raise ConfigError(f"{key}: unexpected {token.text} in '{text}'.")
        depth += (token.word == "(") - (token.word == ")")
        if not 0 <= depth <= MOST_NESTING:
            break
        previous = token.word
    if depth != 0:
        raise ConfigError(f"{key}: the parentheses in '{text}' do not match, or nest too deeply.")
    return tokens
