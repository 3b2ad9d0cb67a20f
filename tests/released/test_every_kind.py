"""What bigpen 0.1.0 wrote and answered, from simulated data. The archive is never written again.

It holds a saved result of every kind, a store of hard calls, checkpoints of fits that were stopped
part of the way, and the input of them all. `answers.json` has what that release gave for each of
the calls below. A later release may add variables and columns, but may not lose or change any.
"""

import json
import logging
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp

# The calls have missing cells, and each trait lacks most people.
pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

ANY_PREDICTOR = {
    "path": lambda fit, X: fit.path,
    "lambda_at": lambda fit, X: [fit.lambda_at(), fit.lambda_at("1se"), fit.lambda_max],
    "coef": lambda fit, X: fit.coef(),
    "intercept": lambda fit, X: fit.intercept(),
    "covariate_coef": lambda fit, X: fit.covariate_coef(),
    "selected": lambda fit, X: fit.selected(),
    "predict": lambda fit, X: fit.predict(X),
    "predict at 1se": lambda fit, X: fit.predict(X, at="1se"),
    "out_of_fold": lambda fit, X: fit.out_of_fold(),
    "score": lambda fit, X: fit.score(X),
}
GROUPS = {"selected_groups": lambda fit, X: fit.selected_groups()}
RESPONSE = {"response": lambda fit, X: fit.predict(X, kind="response")}
TABLE = {"table": lambda result, X: result.table()}
ANY_LOGLINEAR = {
    "probabilities": lambda fit, X: fit.probabilities(),
    "terms": lambda fit, X: fit.terms(),
    "edges": lambda fit, X: fit.edges(),
}
QUESTIONS = {
    "lasso": ANY_PREDICTOR | {"nested_score": lambda fit, X: fit.nested_score},
    "groups": ANY_PREDICTOR | GROUPS | RESPONSE,
    "mcp": ANY_PREDICTOR | RESPONSE,
    "cox": ANY_PREDICTOR | {"survival": lambda fit, X: fit.predict_survival(X, [0.5, 1])},
    "fine_gray": ANY_PREDICTOR | {"incidence": lambda fit, X: fit.predict_incidence(X, [0.5, 1])},
    "multinomial": ANY_PREDICTOR | RESPONSE,
    "multilinear": ANY_PREDICTOR,
    # Several traits are saved one by one. These two were fitted together, on the hard calls.
    "trait_height": ANY_PREDICTOR,
    "trait_case": ANY_PREDICTOR | RESPONSE,
    "pairs": ANY_PREDICTOR
    | {"pairs": lambda fit, X: fit.pairs(), "entry_order": lambda fit, X: fit.entry_order()},
    "interactions": ANY_PREDICTOR,
    "discovery": TABLE,
    "differential": TABLE
    | {
        "contrast": lambda result, X: result.table(contrast=("c", "b"), min_lfc=0.5),
        "size_factors": lambda result, X: result.size_factors(),
    },
    "loglinear": ANY_LOGLINEAR | {"path": lambda fit, X: fit.path},
    "libraries": ANY_LOGLINEAR,
    "stability": TABLE | {"selected": lambda result, X: result.selected()},
    "enrichment": TABLE,
    "co_mutation": TABLE,
    "validation": TABLE
    | {
        "features": lambda result, X: result.features(),
        "predictions": lambda result, X: result.predictions(),
    },
}
PATH = {"cv": 3, "n_lambdas": 30, "lambda_ratio": 0.1, "tol": 1e-8, "early_stop": False}
# In calls.bed, rs1 and rs60 are copies of rs0, and rs11 is rs10 with the other allele counted.
STOPPED = {
    "packed": lambda X, **more: bp.regress(
        X, bp.Linear("height"), covariates=["age"], **PATH, **more
    ),
    "pairs": lambda X, **more: bp.gene_pairs(X, bp.Logistic("case"), **PATH, **more),
    "multinomial": lambda X, **more: bp.regress(X, bp.Multinomial("subtype"), **PATH, **more),
    "mcp": lambda X, **more: bp.regress(X, bp.Linear("y"), penalty="mcp", **PATH, **more),
}


def input_of(name, folder):
    if name.startswith("trait"):
        return input_of("packed", folder)[:220]
    if name == "packed":
        return bp.read(folder / "calls.bed", samples=folder / "people.tsv")
    return bp.read(folder / ("mutations.zarr" if name == "interactions" else "expression.zarr"))


def columns(answer):
    """The values and the labels of any answer, as arrays by their names."""
    if isinstance(answer, pd.Series):
        answer = answer.to_frame("values")
    if isinstance(answer, pd.DataFrame):
        labels = {"index": np.array([str(label) for label in answer.index])}
        return labels | {str(name): column.to_numpy() for name, column in answer.items()}
    if isinstance(answer, xr.DataArray):
        answer = answer.to_dataset(name="values")
    if isinstance(answer, xr.Dataset):
        return {name: variable.values for name, variable in answer.variables.items()}
    if isinstance(answer, tuple):
        return {str(position): np.asarray(value) for position, value in enumerate(answer)}
    return {"values": np.asarray(answer)}


def as_lists(answer):
    """As `answers.json` has it, where numbers keep 11 digits."""
    return {
        name: (
            values if values.dtype.kind in "biuf" else values.astype(object).astype(str)
        ).tolist()
        for name, values in columns(answer).items()
    }


def assert_as_recorded(answer, recorded, what, rtol=1e-9):
    now = as_lists(answer)
    for name, values in recorded.items():
        where = f"{name} of {what}"
        assert name in now, where
        assert np.shape(now[name]) == np.shape(values), where
        if np.asarray(values).dtype.kind == "f":
            np.testing.assert_allclose(now[name], values, rtol, atol=1e-12, err_msg=where)
        else:
            assert now[name] == values, where


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).parent / "version-1-every-kind.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def answers(folder):
    return json.loads((folder / "answers.json").read_text())


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_saved_result_opens_whole_and_answers_as_it_did(name, folder, answers, tmp_path):
    result, recorded = bp.load(folder / "results" / f"{name}.zarr"), answers["results"][name]
    assert_as_recorded(result.dataset, recorded["dataset"], "the dataset")
    assert set(recorded["attrs"]) <= set(result.dataset.attrs)
    X = input_of(name, folder)
    for question, ask in QUESTIONS[name].items():
        assert_as_recorded(ask(result, X), recorded["answers"][question], question)

    # The summary's words may change, but it keeps its figures.
    figure = re.compile(r"\d+(?:[.,]\d+)*")
    assert set(figure.findall(recorded["summary"])) <= set(figure.findall(repr(result)))
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") >= recorded["pictures"]
    assert page.count("<table") >= recorded["tables"]


def test_a_store_of_hard_calls_has_the_calls_and_labels_of_its_source(folder, answers):
    from bed_reader import open_bed

    store, source = bp.read(folder / "calls.zarr"), input_of("packed", folder)
    with open_bed(folder / "calls.bed", num_threads=1) as bed:
        np.testing.assert_array_equal(store.values, bed.read())
    assert_as_recorded(store.coords.to_dataset(), answers["labels of the calls"], "the store")
    fit = bp.load(folder / "results" / "trait_height.zarr")
    np.testing.assert_allclose(fit.predict(store), fit.predict(source), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "store"), [*((name, None) for name in STOPPED), ("packed", "calls.zarr")]
)
def test_a_stopped_fit_resumes(name, store, folder, answers, tmp_path, caplog):
    X = bp.read(folder / store) if store else input_of(name, folder)
    recorded = answers["stopped"][name]
    checkpoint = shutil.copytree(folder / "checkpoints" / name, tmp_path / "checkpoint")
    with caplog.at_level(logging.INFO, "bigpen"):
        resumed = STOPPED[name](X, checkpoint=checkpoint)
    assert f"{recorded['done']} of 30 λ values are done" in caplog.text
    assert resumed.path.kkt.max() <= 1e-8
    assert_as_recorded(resumed.path, recorded["path"], "the path", rtol=1e-6)

    # Identical variants may share their coefficient in any way, so predictions are compared.
    fresh = STOPPED[name](X)
    np.testing.assert_allclose(resumed.out_of_fold(), fresh.out_of_fold(), atol=1e-5)
    for lam in fresh.path.lambda_.values[[1, recorded["done"] - 1, recorded["done"], -1]]:
        np.testing.assert_allclose(resumed.predict(X, at=lam), fresh.predict(X, at=lam), atol=1e-5)
