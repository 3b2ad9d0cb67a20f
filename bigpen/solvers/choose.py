"""Which solver takes a problem, and why.

The path loop asks at its start, and again with new facts whenever a solver cannot go on.
"""

from dataclasses import dataclass
from typing import NamedTuple

from bigpen.solvers.gram.solver import is_many

# Results hold these names.
GRAM, WORKING_SET, PROXIMAL, ADMM = "gram", "working set", "proximal", "admm"
ACTIVE_SET = "active set"


@dataclass(frozen=True)
class Facts:
    n_samples: int
    n_features: int
    is_sparse: bool = False  # whether skipping the zeros gains more than a Gram matrix does
    has_zero_sums: bool = False
    are_genotypes: bool = False  # whether the matrix is known to hold only hard calls or dosages
    is_lasso: bool = False  # or the elastic net, of single features and one response
    requested: str = "auto"  # the keyword `solver`
    # What shows only during the fit:
    columns_fit: bool = True  # whether the budget has space for the working set as plain columns
    gram_is_slow: bool = False  # it took too many steps, or missed the tolerance
    gram_missed_refit: bool = False


class Choice(NamedTuple):
    solver: str
    reason: str  # a clause that can follow "because"


def choose_solver(facts: Facts) -> Choice:
    if facts.requested == ADMM and not facts.columns_fit:
        solver = PROXIMAL if facts.is_sparse else GRAM
        return Choice(solver, "ADMM's factorization does not fit the memory budget")
    if facts.requested != "auto":
        return Choice(facts.requested, "it was asked for")
    if not facts.columns_fit:
        solver = PROXIMAL if facts.is_sparse else GRAM
        return Choice(solver, "the active columns do not fit the memory budget")
    if facts.is_sparse:
        return Choice(WORKING_SET, "the matrix is sparse")
    if facts.gram_is_slow:
        return Choice(WORKING_SET, "the Gram solver took too many steps")
    if facts.gram_missed_refit:
        # Without a penalty the classes may be separated, which takes real Newton steps.
        return Choice(WORKING_SET, "the Gram solver missed the tolerance in a refit")
    size = f"{facts.n_samples:,} samples × {facts.n_features:,} features"
    if facts.are_genotypes and facts.is_lasso:
        return Choice(ACTIVE_SET, "the matrix holds genotypes, whose neighbours may be linked")
    if not is_many(facts.n_samples, facts.n_features):
        return Choice(WORKING_SET, f"{size} are too few for a Gram matrix to pay")
    return Choice(GRAM, f"the matrix is dense, with {size}")
