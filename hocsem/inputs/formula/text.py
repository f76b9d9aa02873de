"""A formula's text as terms, and complaints where it does not mean what it seems to.

patsy does the algebra of terms. It is given a placeholder for each operand, so that no column's
name can be taken for a number or an operator.
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import patsy

from hocsem.inputs import limits

QUOTE_HINT = 'A name with spaces or symbols, or a leading digit, is written Q("the name").'
POWER_HINT = "A power is written I(x**2)."
SYNTAX_HINT = (
    "Formulas are patsy's: C(g) gives dummies, a:b an interaction, I(x**2) a power and x.shift(1) "
    "a lag. Fixed effects come last, after one bar."
)
SLOPE_HINT = "A slope on x for each level of g is a control, C(g):x; only intercepts are absorbed."
INSTRUMENT_HINT = (
    "An endogenous regressor goes left of '~', and an instrument goes among the controls and in "
    "exclude=: from_formula('y + x ~ w + z', data).fit(exclude={'y': ['z']})."
)
_PIECE = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\d\.?\d*[eE][-+]\d+|\*\*|\w+|\s+|.""", re.S
)
_OPERATORS = {"~", "+", "-", "*", "/", ":", "**", "|"}
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Written(NamedTuple):
    """Each operand's code. The controls and the absorbed effects are products of operands."""

    left: list[str]
    products: list[list[str]]
    intercept: bool
    absorbed: list[list[str]]


def unquoted(formula: str, columns: Collection[str]) -> list[str]:
    """The columns that stand in a formula as they are, though their symbols need ``Q``."""
    bare = "".join(" " if piece[0] in "'\"" else piece for piece in _PIECE.findall(formula))
    return [
        name
        for name in map(str, columns)
        if re.search(r"[^\W\d]", name)
        and not name.replace(".", "_").isidentifier()
        and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", bare)
    ]


def _tokens(formula: str) -> list[str]:
    """The operators, the grouping parentheses, and the Python code between them."""
    tokens, code, depth = [], "", 0
    for piece in _PIECE.findall(formula):
        if piece == "#":  # Python would take the rest for a comment
            raise ValueError(f"Cannot read the '#' in the formula. {SYNTAX_HINT}")
        groups = piece == ")" or (piece == "(" and not code.strip())
        if not depth and (piece in _OPERATORS or groups):
            tokens += [code.strip(), piece]
            code = ""
        else:
            code += piece
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
    return [token for token in [*tokens, code.strip()] if token]


def _is_operand(token: str) -> bool:
    return token not in (*_OPERATORS, "(", ")") and not _NUMBER.fullmatch(token)


def _most_terms(tokens: list[str]) -> int:
    """An upper bound on the terms that `tokens` expand to, found without expanding them."""
    # For each open parenthesis: [sum so far, product before the last operand, operator, operand].
    stack: list[list[Any]] = [[0, 0, "*", 0]]

    def product(group: list[Any]) -> int:
        _, before, sign, last = group
        return before * last + {"*": before + last, "/": before + last, ":": 0}[sign]

    for previous, token in zip(["", *tokens], tokens, strict=False):
        group = stack[-1]
        if token == "(":
            stack.append([0, 0, "*", 0])
        elif token == ")" and len(stack) > 1:
            stack[-2][3] = group[0] + product(group)
            stack.pop()
        elif token in ("+", "-"):
            group[:] = group[0] + product(group), 0, "*", 0
        elif token in ("*", ":", "/"):
            group[1:] = product(group), token, 0
        elif previous == "**" and token.isdigit():
            group[3] = sum(
                math.comb(group[3], k) for k in range(1, min(int(token), group[3], 20) + 1)
            )
        elif token != "**":
            group[3] = 1
        stack[-1][1], stack[-1][3] = (min(stack[-1][i], 10**9) for i in (1, 3))
    return int(stack[0][0] + product(stack[0]))


def _terms(tokens: list[str]) -> list[list[str]]:
    """One side's terms, each as its operands. The intercept has none."""
    operands = list(dict.fromkeys(filter(_is_operand, tokens)))
    plain = tokens[2:] if tokens[0] == "0" else tokens
    if set(tokens[1::2]) <= {"+"} and len(tokens) % 2 and all(map(_is_operand, plain[::2])):
        # A plain sum needs no algebra, and patsy's parser is a tenth of a small fit's time.
        return [[] for _ in range(tokens[0] != "0")] + [[operand] for operand in operands]
    text = " ".join(f"_{operands.index(t)}" if t in operands else t for t in tokens)
    terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    return [[operands[int(factor.code[1:])] for factor in term.factors] for term in terms]


def _false_arithmetic(tokens: list[str], numeric: Collection[str]) -> list[str]:
    """The pieces that look like arithmetic and are not: they change no term, or nest numbers."""
    found = []
    for at, (before, sign, after) in enumerate(
        zip(["", *tokens], tokens, tokens[1:], strict=False)
    ):
        if sign == "-":
            # A term can only be removed if its operands came before.
            first = next((token for token in tokens[at + 1 :] if token != "("), "")
            idle = _is_operand(first) and first not in tokens[:at]
        elif sign == "**":
            idle = _is_operand(before) or (before == ")" and tokens[max(at - 3, 0)] == "(")
        else:
            idle = (sign in ("*", ":") and before == after and _is_operand(after)) or (
                sign == "/" and before in numeric
            )
        if idle:
            found.append(f"{before if _is_operand(before) else '...'} {sign} {after}")
    return found


def _check_names(tokens: list[str], columns: Collection[str]) -> None:
    """Refuse a column whose name the operators cut apart."""
    for start in range(len(tokens)):
        for stop in range(start + 3, min(start + 8, len(tokens)) + 1):
            if (name := "".join(tokens[start:stop])) in columns and tokens[start + 1] in "-/+":
                raise ValueError(
                    f'Write the column {name} as Q("{name}") in a formula. If several terms are '
                    "meant, rename that column."
                )


def _code(operand: str) -> str:
    return operand if operand.isidentifier() else str(patsy.EvalFactor(operand).code)


def products(text: str) -> list[list[str]]:
    """The terms of a piece of a formula, each as its operands; none if it cannot be read."""
    try:
        tokens = ["0", "+", *_tokens(text)]
        return _terms(tokens) if _most_terms(tokens) <= limits.MAX_TERMS else []
    except (ValueError, IndexError, patsy.PatsyError):
        return []


def _split_bar(right: list[str], kinds: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """The controls and the absorbed effects."""
    if "|" not in right:
        return right, ["0"]
    at = right.index("|")
    if at and [kinds.get(name) for name in right[at - 1 : at + 2 : 2]] == ["b", "b"]:
        raise ValueError(
            f"{' '.join(right[at - 1 : at + 2])!r} has two readings. For 'or', put it inside "
            "I(...). To absorb a boolean's effects, pass absorb=."
        )
    # fixest writes an interaction of effects as a^b.
    return right[:at] or ["1"], ["0", "+", *_tokens(" ".join(right[at + 1 :]).replace("^", ":"))]


def read(formula: str, kinds: Mapping[str, str]) -> Written:
    """`kinds` holds numpy's letter for the type of each of the data's columns."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    tokens = _tokens(formula)
    if tokens.count("~") > 1 or any(re.fullmatch(r"\[.*\w\s*~.*]", token) for token in tokens):
        raise ValueError(f"The formula needs a '~', and only one. {INSTRUMENT_HINT}")
    if "~" not in tokens:
        raise ValueError(f"The formula needs a '~'. Without controls, write '{formula} ~ 1'.")
    left, right = tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]
    right, effects = _split_bar(right, kinds)
    if "|" in left + effects:
        raise ValueError(f"Cannot read the formula: a '|' is out of place. {SYNTAX_HINT}")
    if max(map(_most_terms, (left, right, effects))) > limits.MAX_TERMS:
        raise ValueError(
            f"The formula's interactions pass the limit of {limits.MAX_TERMS:,} terms."
        )
    _check_names(tokens, kinds)
    try:
        outcomes, controls = _terms(["0", "+", *left] if left else ["0"]), _terms(right or ["+"])
        written = Written(
            [_code(term[0]) for term in outcomes if len(term) == 1],
            [list(map(_code, term)) for term in controls if term],
            [] in controls,
            [list(map(_code, term)) for term in _terms(effects) if term],
        )
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the formula: {error.message}. Arithmetic goes inside I(...), as in "
            f"I(100 * y). {QUOTE_HINT}"
        ) from error
    if len(written.left) < len(outcomes) or (left and _false_arithmetic(left, ())):
        raise ValueError(
            f"Left of '~' come single variables joined by '+', not {' '.join(left)!r}. Arithmetic "
            "goes inside I(...), as in I(a - b) or I(a * b)."
        )
    numeric = [name for name, kind in kinds.items() if kind in "fiu"]
    if pieces := _false_arithmetic(right, numeric) + _false_arithmetic(effects, ()):
        raise ValueError(
            f"In a formula, {pieces[0]!r} is no arithmetic: it adds or removes terms. For "
            "arithmetic, put it inside I(...). For terms, write each one out, as in a + a:b."
        )
    return written
