"""Parse the config's SQL row expressions into a list of nodes, each after its operands.

Parsing needs no data. Subqueries, windows and comments are refused here, and types are checked later, in
`orthopanel.data.expressions`.
"""

import re
from dataclasses import dataclass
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

EQUALITIES = ("=", "==", "<>", "!=", "<=>")
ORDERINGS = ("<", "<=", ">", ">=")
MATCHES = ("like", "ilike", "regexp", "rlike", "~", "~*", "!~", "!~*", "~~", "~~*", "!~~", "!~~*", "^@")
_NEGATION, _COMPARISON, _PRODUCT = 15, 20, 40
# How tightly each operator binds, as in Polars SQL.
_BINDING = {
    "or": 5,
    "and": 10,
    **dict.fromkeys(("->", "->>"), 16),
    "is": 17,
    **dict.fromkeys(MATCHES, 19),
    **dict.fromkeys((*EQUALITIES, *ORDERINGS, "in", "between"), _COMPARISON),
    **{"|": 21, "&": 23, "xor": 24, "+": 30, "-": 30},
    **dict.fromkeys(("*", "/", "//", "%", "||"), _PRODUCT),
    **dict.fromkeys(("::", "[", "."), 50),
}
_TYPE_WORDS = {"precision", "unsigned", "varying", "integer", "int", "with", "without", "time", "zone"}
_INTERVAL_UNITS = {"year", "quarter", "month", "week", "day", "hour", "minute", "second"}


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


@dataclass(frozen=True)
class Node:
    kind: str
    # A column's name, a literal's spelling, an operator, a function or a type.
    name: str
    # Places in the list of nodes.
    operands: tuple[int, ...]
    # The operation in SQL, with {0}, {1}, … for the operands.
    template: str
    # As it was written.
    text: str


def parse(key: str, text: str) -> list[Node]:
    """The last node is the whole expression."""
    parser = _Parser(key, text)
    parser.expression()
    if parser.next.kind != "end":
        raise parser.surprise()
    return parser.nodes


def _slots(count: int, first: int = 0) -> str:
    return ", ".join(f"{{{place}}}" for place in range(first, first + count))


class _Parser:
    """Precedence climbing. Each method that parses something returns the place of its node."""

    def __init__(self, key: str, text: str) -> None:
        self.nodes: list[Node] = []
        self._key, self._text = key, text
        self._tokens, self._at, self._depth = tokenize(key, text), 0, 0

    @property
    def next(self) -> Token:
        return self._tokens[self._at]

    def surprise(self) -> ConfigError:
        found = "it ends too soon" if self.next.kind == "end" else f"{self.next.text} is not expected there"
        advice = " For a power, write power(x, 2)." if self.next.word in ("^", "*") else ""
        return ConfigError(f"{self._key}: cannot evaluate '{self._text}': {found}.{advice}")

    def expression(self, binding: int = 0) -> int:
        """Everything up to an operator that binds no tighter than `binding`."""
        self._depth += 1
        if self._depth > 2 * MOST_NESTING:
            raise ConfigError(f"{self._key}: the parts of '{self._text}' nest too deeply.")
        start, compared = self.next.start, False
        left = self._operand()
        while True:
            negated = self.next.word == "not"
            operator = self._tokens[self._at + negated].word
            can_negate = operator in ("in", "between", *MATCHES)
            if _BINDING.get(operator, 0) <= binding or (negated and not can_negate):
                break
            self._at += 1 + negated
            compares = operator in (*EQUALITIES, *ORDERINGS)
            if compares and compared and self.next.word not in ("true", "false"):
                raise ConfigError(
                    f"{self._key}: '{self._text}' compares the result of a comparison. Join comparisons "
                    "with AND or OR, or put each in parentheses."
                )
            left, compared = self._infix(operator, left, start), compares
            if negated:
                left = self._add("not", "not", [left], "NOT {0}", start)
        self._depth -= 1
        return left

    def _take(self) -> Token:
        if self.next.kind == "end":
            raise self.surprise()
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, *words: str) -> str:
        return self._take().word if self.next.word in words else ""

    def _expect(self, *words: str) -> str:
        if self.next.word not in words:
            raise self.surprise()
        return self._take().word

    def _add(self, kind: str, name: str, operands: list[int], template: str, start: int) -> int:
        text = self._text[start : self._tokens[self._at - 1].end]
        self.nodes.append(Node(kind, name, tuple(operands), template, text))
        return len(self.nodes) - 1

    def _list(self, closing: str) -> list[int]:
        items = [self.expression()]
        while self._expect(",", closing) == ",":
            items.append(self.expression())
        return items

    def _operand(self) -> int:
        if self.next.word in KEYWORDS - {"not"} or (
            self.next.kind == "mark" and self.next.word not in ("(", "[", "-", "+")
        ):
            raise self.surprise()
        token = self._take()
        word, start = token.word, token.start
        if word == "(":
            inside = self.expression()
            self._expect(")")
            return inside
        if word == "[":
            items = self._list("]")
            return self._add("other", "", items, f"[{_slots(len(items))}]", start)
        if word in ("-", "+"):
            return self._add("sign", word, [self.expression(_PRODUCT)], word + "{0}", start)
        if word == "not":
            return self._add("not", word, [self.expression(_NEGATION)], "NOT {0}", start)
        if word == "case":
            return self._case(start)
        if token.kind in ("text", "number") or word in ("null", "true", "false"):
            return self._add("literal", token.text, [], "", start)
        if token.kind == "quoted":
            return self._add("column", token.text[1:-1].replace('""', '"'), [], "", start)
        if self.next.kind == "text":  # DATE '2020-01-01', INTERVAL '1' DAY
            spelling = word + self._text[token.end : self.next.start] + self._take().text
            unit = self._accept(*_INTERVAL_UNITS) if word == "interval" else ""
            return self._add("literal", f"{spelling} {unit}".strip(), [], "", start)
        if self._accept("("):
            return self._call(word, start)
        return self._add("column", token.text, [], "", start)

    def _infix(self, operator: str, left: int, start: int) -> int:
        if operator == "::":
            target = self._type()
            return self._add("cast", target, [left], f"CAST({{0}} AS {target})", start)
        if operator == ".":
            return self._add("other", "", [left], "{0}." + self._name(), start)
        if operator == "[":
            items = self._list("]")
            return self._add("other", "", [left, *items], f"{{0}}[{_slots(len(items), 1)}]", start)
        if operator == "in":
            self._expect("(")
            items = self._list(")")
            return self._add("equal", operator, [left, *items], f"{{0}} IN ({_slots(len(items), 1)})", start)
        if operator == "between":
            low = self.expression(_COMPARISON)
            self._expect("and")
            operands = [left, low, self.expression(_COMPARISON)]
            return self._add("order", operator, operands, "{0} BETWEEN {1} AND {2}", start)
        if operator == "is":
            return self._test(left, start)
        if operator in (*EQUALITIES, *ORDERINGS) and (quantifier := self._accept("any", "all")):
            self._expect("(")
            template = f"{{0}} {operator} {quantifier}({{1}})"
            return self._add("other", "", [left, self._list(")")[0]], template, start)
        kind = "equal" if operator in EQUALITIES else "order" if operator in ORDERINGS else "operator"
        operands = [left, self.expression(_BINDING[operator])]
        return self._add(kind, operator, operands, f"{{0}} {operator} {{1}}", start)

    def _test(self, left: int, start: int) -> int:
        verb = f"{{0}} IS {self._accept('not')}"
        word = self._expect("null", "true", "false", "distinct")
        if word != "distinct":
            return self._add("other" if word == "null" else "truth", word, [left], f"{verb} {word}", start)
        self._expect("from")
        operands = [left, self.expression(_BINDING["is"])]
        return self._add("equal", word, operands, verb + " DISTINCT FROM {1}", start)

    def _case(self, start: int) -> int:
        """The operands are each condition and its value, and then the value of ELSE, if there is one."""
        subject = None if self.next.word == "when" else self.expression()
        operands, template = list[int](), "CASE"
        word = self._expect("when")
        while word == "when":
            condition = self.expression()
            if subject is not None:
                condition = self._add("equal", "=", [subject, condition], "{0} = {1}", start)
            self._expect("then")
            template += f" WHEN {{{len(operands)}}} THEN {{{len(operands) + 1}}}"
            operands += [condition, self.expression()]
            word = self._expect("when", "else", "end")
        if word == "else":
            template += f" ELSE {{{len(operands)}}}"
            operands.append(self.expression())
            self._expect("end")
        return self._add("case", "case", operands, template + " END", start)

    def _call(self, function: str, start: int) -> int:
        if function in ("cast", "try_cast"):
            operand = self.expression()
            self._expect("as")
            target = self._type()
            self._expect(")")
            return self._add(function, target, [operand], f"{function}({{0}} AS {target})", start)
        template = f"{function}({self._accept('distinct', 'both', 'leading', 'trailing')} "
        if function == "extract":
            template += f"{self._name()} {self._expect('from')} "
        operands: list[int] = []
        separator = self._accept(")")
        if not separator and self._accept("*"):
            template, separator = template + "*", self._expect(")")
        while separator != ")":
            template += f" {separator} {{{len(operands)}}}"
            # The IN of position('a' IN b) is no comparison.
            operands.append(self.expression(_COMPARISON if function == "position" else 0))
            separator = self._expect(",", ")", "from", "for", "in")
        return self._add("call", function, operands, template + ")", start)

    def _name(self) -> str:
        if self.next.kind not in ("word", "quoted", "text"):
            raise self.surprise()
        return self._take().text.replace("{", "{{").replace("}", "}}")

    def _type(self) -> str:
        if self.next.kind != "word":
            raise self.surprise()
        words = [self._take().word]
        while word := self._accept(*_TYPE_WORDS, "("):
            words.append(word)
            while "(" in words and words[-1] != ")":
                words.append(self._take().text if self.next.kind == "number" else self._expect(",", ")"))
        return " ".join(words)


def sql_text(text: str) -> str:
    """Text as an SQL literal."""
    return "'" + text.replace("'", "''") + "'"


def sql_column(name: str) -> str:
    """A column's name in double quotes, so that no word or mark in it is taken for syntax."""
    return '"' + name.replace('"', '""') + '"'
