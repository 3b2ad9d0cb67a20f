"""Terms of a formula, such as ``geno:trt`` and ``C(donor)``. formulaic parses and codes them."""

import ast
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError

_AS_FACTOR = re.compile(r"C\(`?([^`(),]+?)`?\)")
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


def parse(text: str) -> tuple[list[Term], list[str]] | None:
    """The terms, and the columns that ``C()`` makes factors. None if the text is no formula."""
    if text.isidentifier():
        return None
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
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


def model_columns(terms: list[Term], data: pd.DataFrame) -> list[pd.DataFrame]:
    """The columns of each term, in a model with an intercept and all the terms."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    def factor(variable: Variable) -> types.Factor:
        method = "python" if variable.is_expression else "lookup"
        return types.Factor(variable.text, eval_method=method)

    own = [types.Term(map(factor, term)) for term in terms]
    intercept = types.Term([types.Factor("1", eval_method="literal")])
    try:
        with np.errstate(all="ignore"):
            matrix = SimpleFormula([intercept, *own]).get_model_matrix(
                data, na_action="ignore", context={}
            )
    except FormulaicError as error:
        raise InputError(f"The design cannot be built. {error}") from None
    names = np.array([name.replace("[T.", "[") for name in matrix.columns], object)
    values, positions = np.asarray(matrix, float), matrix.model_spec.term_indices
    return [pd.DataFrame(values[:, positions[t]], columns=names[positions[t]]) for t in own]
