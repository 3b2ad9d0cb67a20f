"""Terms of a formula, such as ``geno:trt`` and ``C(donor)``. formulaic parses and codes them."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError

_AS_FACTOR = re.compile(r"C\(`?([^`(),]+?)`?\)")
_TOKEN = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'|[\w.]*\(|[\w.]+|.", re.DOTALL)
# What formulaic calls its intercept. A column of such a name gets this mark while it is coded.
_RESERVED, _MARK = ("1", "Intercept"), "\0"
_QUOTED = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Variable:
    """A column, or an expression of columns such as ``np.log(dose)``."""

    text: str
    is_expression: bool = False

    @property
    def columns(self) -> list[str]:
        if not self.is_expression:
            return [self.text]
        nodes = list(ast.walk(ast.parse(_QUOTED.sub("0", self.text))))
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        modules = {node.value for node in nodes if isinstance(node, ast.Attribute)}
        names = [n.id for n in nodes if isinstance(n, ast.Name) and n not in functions | modules]
        return [*_QUOTED.findall(self.text), *names]


# The product of its variables.
Term = tuple[Variable, ...]


def term_name(term: Term) -> str:
    return ":".join(variable.text for variable in term)


def parse(text: str, columns: Collection[str] = ()) -> tuple[list[Term], list[str]] | None:
    """The terms, and the columns that ``C()`` makes factors. None if the text is no formula.

    R's ``factor(x)`` and ``I(x^2)`` are understood, and so are the dots in names of `columns`.
    """
    if text.isidentifier():
        return None
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(_from_r(text, columns))
    except (FormulaicError, SyntaxError):
        return None
    if not isinstance(formula, SimpleFormula):
        return None
    terms, factors = [], []
    for term in formula:
        variables = []
        for factor in term.factors:
            kind = factor.eval_method.value
            if kind == "python" and (inner := _AS_FACTOR.fullmatch(factor.expr)):
                factors.append(inner[1])
                variables.append(Variable(inner[1]))
            elif kind != "literal":
                variables.append(Variable(factor.expr, kind == "python"))
        if variables:
            terms.append(tuple(variables))
    return (terms, factors) if terms else None


def _from_r(text: str, columns: Collection[str]) -> str:
    parts, calls = [], []  # for each open bracket, whether it is that of a function
    for token in _TOKEN.findall(text):
        if token.endswith("("):
            calls.append(token != "(")
            token = "C(" if token in ("factor(", "as.factor(") else token
        elif token == ")":
            calls = calls[:-1]
        elif token == "^" and any(calls):
            token = "**"
        elif token in columns and "." in token:
            token = f"`{token}`"
        parts.append(token)
    return "".join(parts)


def model_columns(terms: list[Term], data: pd.DataFrame) -> list[pd.DataFrame]:
    """The columns of each term, in a model with an intercept and all the terms."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    def factor(variable: Variable) -> types.Factor:
        method = "python" if variable.is_expression else "lookup"
        mark = _MARK if variable.text in _RESERVED else ""
        return types.Factor(variable.text + mark, eval_method=method)

    data = data.assign(**{name + _MARK: data[name] for name in _RESERVED if name in data})
    own = [types.Term(map(factor, term)) for term in terms]
    intercept = types.Term([types.Factor("1", eval_method="literal")])
    try:
        with np.errstate(all="ignore"):
            matrix = SimpleFormula([intercept, *own]).get_model_matrix(
                data, na_action="ignore", context={}
            )
    except FormulaicError as error:
        raise InputError(f"The design cannot be built. {error}") from None
    names = np.array(
        [name.replace("[T.", "[").replace(_MARK, "") for name in matrix.columns], object
    )
    values, positions = np.asarray(matrix, float), matrix.model_spec.term_indices
    return [pd.DataFrame(values[:, positions[t]], columns=names[positions[t]]) for t in own]
