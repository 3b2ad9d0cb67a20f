"""`regress` for several traits, which share their reads of the matrix."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bigpen.data.errors import (
    InputError,
    examples,
    held_back_warnings,
    recorded_warnings,
    warn,
    warnings_so_far,
)
from bigpen.data.inputs.decisions import DryRunEnd, decisions_so_far, is_dry_run, recorded_decisions
from bigpen.data.labelled import Labelled
from bigpen.data.options import memory_budget
from bigpen.data.progress import Progress, without_progress
from bigpen.engine.block_matrix import Matrix, MatrixOpener
from bigpen.engine.reduction import Reduction
from bigpen.engine.sharing.batches import SharedReads
from bigpen.families.outcome import Outcome
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.regression.finished import Finished
from bigpen.models.regression.result import Regression
from bigpen.models.regression.traits_result import Traits

logger = logging.getLogger("bigpen")

# Fits one trait, given its name, its outcome and what opens its matrix.
FitOne = Callable[[str, Outcome, MatrixOpener | None], Regression]


def check_traits(outcomes: Mapping[str, Outcome]) -> None:
    if not outcomes:
        raise InputError("The mapping of traits is empty.")
    for name, outcome in outcomes.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"The name of a trait must be text, not {name!r}.")
        if not isinstance(outcome, Outcome):
            raise InputError(
                f"The trait {name!r} must be an outcome such as bigpen.Linear({name!r}), not "
                f"{type(outcome).__name__}."
            )


def fit_traits(matrix: Labelled, outcomes: Mapping[str, Outcome], fit_one: FitOne) -> Traits:
    """The warnings and decisions so far concern all traits, and go into each result."""
    names = list(outcomes)
    warnings: dict[str, list[tuple[str, type[Warning]]]] = {name: [] for name in names}
    shared_notes, shared_decisions = warnings_so_far(), decisions_so_far()

    fits = Finished(memory_budget())

    def in_thread(name: str, open_matrix: MatrixOpener) -> None:
        with (
            without_progress(),
            held_back_warnings(warnings[name]),
            recorded_warnings() as own_notes,
            recorded_decisions(shared_decisions),
        ):
            own_notes += shared_notes
            fits.add(name, fit_one(name, outcomes[name], open_matrix))

    if is_dry_run():
        _end_dry_run(outcomes, fit_one)

    def first_pass(whole: Matrix, samples: np.ndarray, of_traits: Reduction) -> list[object]:
        ids, weights = matrix.sample_ids[samples], np.ones(len(samples))
        return checked_moments(whole, weights, ids, matrix.feature_ids, None, of_traits).extra

    reads = SharedReads(matrix.values, first_pass)
    errors: dict[str, InputError] = {}
    with Progress("Fitting", len(names), 0, " traits") as progress:
        for number, outcome in reads.run([partial(in_thread, name) for name in names]):
            name = names[number]
            if isinstance(error := outcome.exception(), InputError):
                logger.debug("The trait %r has failed.", name, exc_info=error)
                errors[name] = error
            elif error is not None:  # a fault of the machine or of bigpen, and not of the data
                error.add_note(f"This happened while the trait {name!r} was fitted.")
                raise error
            progress.advance(1)
            progress.show(len(names), lambda: f"{len(fits):,} of {len(names):,} traits are done")

    _warn_once_of_each(warnings)
    failed = {name: str(errors[name]) for name in names if name in errors}
    if not fits:
        first = errors[names[0]]
        if len(set(failed.values())) == 1:
            raise first
        reasons = " ".join(f"{name!r}: {failed[name]}" for name in names[:3])
        raise InputError(f"No trait could be fitted. {reasons}") from first
    for name, reason in failed.items():
        warn(f"The trait {name!r} could not be fitted. {reason}")
    fits.put_in_order(names)
    return Traits(fits, failed, reads.passes)


def _end_dry_run(outcomes: Mapping[str, Outcome], fit_one: FitOne) -> None:
    records = {}
    for name, outcome in outcomes.items():
        try:
            with recorded_decisions(decisions_so_far()):
                fit_one(name, outcome, None)
        except DryRunEnd as end:
            records[name] = end.records[""]
        except InputError as error:
            warn(f"The trait {name!r} could not be fitted. {error}")
    if not records:
        raise InputError("No trait could be fitted.")
    raise DryRunEnd(records)


def _warn_once_of_each(warnings: dict[str, list[tuple[str, type[Warning]]]]) -> None:
    concerned: dict[tuple[str, type[Warning]], list[str]] = {}
    for name, own in warnings.items():
        for warning in dict.fromkeys(own):
            concerned.setdefault(warning, []).append(name)
    for (message, category), names in concerned.items():
        warn(message if len(names) == len(warnings) else f"{examples(names)}: {message}", category)
