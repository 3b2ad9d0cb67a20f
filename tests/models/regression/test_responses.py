"""Multinomial and MultiLinear, against CVXPY, glmnet and their optimality conditions."""

import logging
import shutil
import subprocess
import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from scipy.special import log_softmax, softmax
from sklearn.linear_model import MultiTaskLasso
from sklearn.metrics import r2_score, roc_auc_score

import bigpen as bp
from bigpen.cli import main
from bigpen.sklearn import Classifier, Regressor
from bigpen.solvers.working_set import WorkingSetSolver
from tests.oracles import genotypes, group_lists, penalties
from tests.savings import one_thread, unpainted

both_families = pytest.mark.parametrize("family", ["multinomial", "multilinear"])
CLASSES = np.array(["basal", "her2", "luminal"])


@dataclass
class Case:
    family: str
    X: np.ndarray
    Y: np.ndarray  # the responses, or an indicator of each class
    w: np.ndarray
    C: np.ndarray

    @property
    def outcome(self):
        if self.family == "multinomial":
            return bp.Multinomial(CLASSES[self.Y.argmax(axis=1)], weights=self.w)
        return bp.MultiLinear(dict(zip(CLASSES, self.Y.T, strict=True)), weights=self.w)

    @property
    def covariates(self):
        return self.C if self.C.size else None

    def fit(self, X=None, **keywords):
        keywords = {"cv": None, "tol": 1e-8, "n_lambdas": 6, "lambda_ratio": 0.15} | keywords
        X = self.X if X is None else X
        return bp.regress(X, self.outcome, covariates=self.covariates, **keywords)

    def rows(self, keep):
        return Case(self.family, self.X[keep], self.Y[keep], self.w[keep], self.C[keep])

    def scaled(self, columns):
        centred = columns - self.w @ columns / self.w.sum()
        return centred / np.sqrt(self.w @ centred**2 / self.w.sum())

    def link(self, fit, at):
        own = self.X @ fit.coef(at).values + self.C @ fit.covariate_coef(at).values
        return own + fit.intercept(at).values

    def mean(self, link):
        return softmax(link, axis=1) if self.family == "multinomial" else link

    def deviances(self, link):
        if self.family == "multinomial":
            return -2 * np.sum(self.Y * log_softmax(link, axis=1), axis=1)
        return np.sum((self.Y - link) ** 2, axis=1)


def simulate(family, n=60, p=20, seed=0, extras=False, X=None):
    rng = np.random.default_rng(seed)
    if X is None:
        X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
        X = X * rng.uniform(0.5, 2, p) + rng.normal(0, 2, p)
    w = rng.uniform(0.2, 3, n) if extras else np.ones(n)
    C = rng.normal(3, 2, (n, 2 if extras else 0))
    eta = ((X - X.mean(axis=0)) / X.std(axis=0))[:, :4] @ rng.normal(0, 0.8, (4, 3)) + [
        0.5,
        0,
        -0.5,
    ]
    if family == "multinomial":
        return Case(family, X, np.eye(3)[(eta + rng.gumbel(size=(n, 3))).argmax(axis=1)], w, C)
    return Case(family, X, 5 + eta + rng.standard_normal((n, 3)), w, C)


def assert_optimal(case, fit, groups, tol):
    """No group's gradient is above its penalty, and the penalty paid is the gain."""
    Z, w = case.scaled(case.X), case.w / case.w.sum()
    lists = group_lists(groups, Z.shape[1])
    free = np.column_stack([np.ones(len(Z)), case.scaled(case.C)])
    for lam, objective in fit.path.objective.to_series().items():
        link = case.link(fit, lam)
        residual = w[:, None] * (case.Y - case.mean(link))
        gradient = Z.T @ residual
        assert max(np.linalg.norm(gradient[g]) / len(g) ** 0.5 for g in lists) <= lam * (1 + tol)
        assert abs(free.T @ residual).max() <= tol * lam
        gain = np.sum(((case.X - w @ case.X) @ fit.coef(lam).values) * residual)
        assert abs(objective - w @ case.deviances(link) / 2 - gain) <= tol * gain + 1e-12


def assert_agree(case, first, second):
    np.testing.assert_allclose(first.path.lambda_, second.path.lambda_, rtol=1e-8)
    for lam in first.path.lambda_.values:
        np.testing.assert_allclose(case.link(first, lam), case.link(second, lam), atol=1e-5)
    if "cv_mean" in first.path:
        np.testing.assert_allclose(first.path.cv_mean, second.path.cv_mean, rtol=1e-6)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "weights-covariates-ridge"])
@pytest.mark.parametrize("penalty", ["lasso", "groups", "overlap"])
@both_families
def test_matches_cvxpy(family, penalty, extras, small_working_sets):
    case, groups = simulate(family, n=50, extras=extras), penalties(20)[penalty]
    ratio = 0.8 if extras else 1
    fit = case.fit(groups=groups, l1_ratio=ratio)
    lam, Z, w = fit.lambda_at(), case.scaled(case.X), case.w / case.w.sum()
    free = np.column_stack([np.ones(50), case.scaled(case.C)])
    eta, paid = free @ cp.Variable((free.shape[1], 3)), 0
    for members in group_lists(groups, 20):
        gamma = cp.Variable((len(members), 3))
        eta += Z[:, members] @ gamma
        own = ratio * cp.norm(gamma, "fro") + (1 - ratio) * cp.sum_squares(gamma) / 2
        paid += lam * np.sqrt(len(members)) * own
    if family == "multinomial":
        losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(case.Y, eta), axis=1)
    else:
        losses = cp.sum(cp.square(case.Y - eta), axis=1) / 2
    problem = cp.Problem(cp.Minimize(w @ losses + paid))
    with warnings.catch_warnings(action="ignore"):
        problem.solve("SCS", eps=1e-10, max_iters=200_000)
    assert fit.path.objective.values[-1] == pytest.approx(problem.value, abs=1e-8)
    np.testing.assert_allclose(case.mean(case.link(fit, lam)), case.mean(eta.value), atol=1e-5)
    assert fit.coef().dims == ("feature", "response")
    assert set(np.count_nonzero(fit.coef(), axis=1)) <= {0, 3}
    assert fit.selected(fit.lambda_max).empty


def test_the_paths_match_glmnet_s_grouped_ones(tmp_path):
    command = ["Rscript", "-e", "find.package('glmnet')"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("R with glmnet is not installed")
    cases = {
        "multinomial": simulate("multinomial", p=80),
        "mgaussian": simulate("multilinear", p=80),
    }
    for name, case in cases.items():
        np.savetxt(tmp_path / name, np.column_stack([case.Y, case.X]))
    script = """for (name in c("multinomial", "mgaussian")) {
        d <- as.matrix(read.table(name));
        fit <- glmnet::glmnet(d[, -(1:3)], d[, 1:3], name, nlambda = 6, lambda.min.ratio = 0.15,
                              type.multinomial = "grouped", thresh = 1e-20);
        values <- c(fit$lambda, sapply(coef(fit), as.matrix));
        write(format(values, digits = 15), paste0(name, ".out")) }"""
    subprocess.run(["Rscript", "-e", script.replace("\n", " ")], cwd=tmp_path, check=True)
    for name, case in cases.items():
        lambdas, values = np.split(np.loadtxt(tmp_path / f"{name}.out"), [6])
        fit = case.fit()
        np.testing.assert_allclose(fit.path.lambda_, lambdas, rtol=1e-9)
        for lam, theirs in zip(lambdas, values.reshape(3, 6, -1).transpose(1, 2, 0), strict=True):
            np.testing.assert_allclose(
                [fit.intercept(lam), *fit.coef(lam).values], theirs, atol=1e-6
            )


@pytest.mark.parametrize("seed", range(6))
@both_families
def test_every_solution_is_optimal(family, seed, small_working_sets):
    rng = np.random.default_rng(seed)
    p, tol = int(rng.integers(5, 200)), (1e-3, 1e-7)[seed % 2]
    X = sp.random_array((90, p), density=0.3, rng=rng).toarray() if seed < 2 else None
    case = simulate(family, 90, p, seed, extras=seed % 3 > 0, X=X)
    groups = {k: rng.choice(p, rng.integers(1, 12)).tolist() for k in range(rng.integers(1, 30))}
    X = sp.csc_array(X) if seed < 2 else case.X
    fit = case.fit(X, groups=groups, tol=tol, n_lambdas=14, lambda_ratio=0.05)
    assert_optimal(case, fit, groups, tol)


@both_families
def test_every_solver_and_place_agrees(family, small_working_sets, as_if_large, gpu, cluster):
    case = simulate(family, n=120, p=40, extras=True)
    options = {"groups": penalties(40)["overlap"], "cv": 2, "n_lambdas": 4, "lambda_ratio": 0.4}
    expected = case.fit(**options)
    with one_thread():
        fits = [case.fit(solver="proximal", **options)]
    with gpu():
        fits.append(case.fit(**options))
        with as_if_large():
            fits.append(case.fit(**options))
    with cluster():
        fits.append(case.fit(da.from_array(case.X, chunks=(70, 15)), **options))
    solvers = [fit.dataset.attrs["solver"] for fit in fits]
    assert solvers == ["proximal", "working set", "gram", "working set"]
    for fit in fits:
        assert_agree(case, fit, expected)


@both_families
def test_hard_calls_at_two_bits(family, as_if_large):
    calls = genotypes(400, 150, missing=0)
    case = simulate(family, 400, extras=True, X=calls[:, calls.std(axis=0) > 0])
    with as_if_large():
        fit = case.fit(case.X.astype(np.int8), tol=1e-4, n_lambdas=20, lambda_ratio=0.2, cv=2)
    assert fit.dataset.attrs["solver"] == "gram"
    assert_optimal(case, fit, None, 1e-4)


def test_active_columns_beyond_the_budget_go_to_a_scratch_file(tmp_path, caplog):
    caplog.set_level(logging.INFO, "bigpen")
    case = simulate("multilinear", n=3000, p=500)
    case.Y += case.X @ np.random.default_rng(0).normal(0, 0.1, (500, 3))
    X = bp.convert(xr.DataArray(case.X, dims=("sample", "feature")), tmp_path / "x.zarr")
    with bp.set_options(memory="8MB"):
        fit = case.fit(X, tol=1e-3, n_lambdas=2, lambda_ratio=0.01)
    assert "scratch file" in caplog.text
    assert_optimal(case, fit, None, 1e-3)


@pytest.mark.parametrize(
    ("family", "metric"),
    [
        *(("multinomial", metric) for metric in ("deviance", "error", "mse")),
        ("multilinear", "mse"),
    ],
)
def test_held_out_scores_are_those_of_separate_fits(family, metric):
    case, folds = simulate(family, n=120, extras=True), np.arange(120) % 3
    options = {"lambdas": [0.2, 0.1], "standardize": False, "metric": metric}
    with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
        fit = case.fit(cv=folds, nested=True, **options)
        validated = case.fit(validation=folds == 1, **options)
    test, alone = case.rows(folds == 1), case.rows(folds != 1).fit(**options)
    link = test.link(alone, 0.1)
    errors = {
        "deviance": test.deviances(link),
        "error": link.argmax(axis=1) != test.Y.argmax(axis=1),
        "mse": np.sum((test.Y - test.mean(link)) ** 2, axis=1),
    }
    expected = pytest.approx(np.average(errors[metric], weights=test.w), rel=1e-6)
    assert fit.dataset.cv_score.values[1, 1] == expected
    assert validated.path.cv_mean.values[1] == expected
    assert alone.score(test.X, test.outcome, metric=metric, covariates=test.C) == expected
    for held_out in (
        fit.out_of_fold(0.1, kind="response")[folds == 1],
        validated.out_of_fold(0.1, kind="response"),
    ):
        np.testing.assert_allclose(held_out, test.mean(link), atol=1e-6)
    assert fit.dataset.nested_link.dims == ("sample", "response")
    assert "Covariates alone" in repr(validated)


@both_families
def test_the_early_stop_chooses_the_same_lambda(family):
    case = simulate(family, n=150, p=200)
    options = {"cv": 5, "n_lambdas": 40, "lambda_ratio": 0.05, "tol": 1e-3}
    early, whole = case.fit(early_stop=True, **options), case.fit(**options)
    assert "clearly turned" in early.path.stop_reason
    assert early.lambda_at() == pytest.approx(whole.lambda_at())


@both_families
def test_refits_free_features_and_a_limit_on_features(family):
    case = simulate(family, n=300)
    groups = {"free": [10, 11], "pair": [0, 1]}
    fit = case.fit(groups=groups, penalty_weights={"free": 0}, relax=0, max_features=4)
    chosen = fit.selected().index
    assert {10, 11} < set(chosen) and len(chosen) <= 6 and "max_features" in fit.path.stop_reason
    residual = case.Y - case.mean(case.link(fit, None))
    assert abs(case.X[:, chosen].T @ residual).max() < 1e-5
    norm = np.linalg.norm(fit.coef().values[10:12] * case.X.std(axis=0)[10:12, None])
    assert fit.selected_groups().norm["free"] == pytest.approx(norm)


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    case, solve, rounds = simulate("multinomial", extras=True), WorkingSetSolver.solve, []
    options = {"cv": 3, "n_lambdas": 30}
    expected = case.fit(**options)

    def interrupted(self, runs, *arguments):
        rounds.append(runs[0].lambdas[0])
        if len(rounds) == 2:
            raise KeyboardInterrupt
        return solve(self, runs, *arguments)

    monkeypatch.setattr(WorkingSetSolver, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        case.fit(checkpoint=tmp_path, **options)
    fit = case.fit(checkpoint=tmp_path, **options)
    assert rounds[2] == rounds[1]
    assert_agree(case, fit, expected)
    np.testing.assert_allclose(
        fit.out_of_fold(kind="response"), expected.out_of_fold(kind="response"), atol=1e-5
    )


@pytest.fixture
def study():
    case = simulate("multinomial", n=90)
    frame = pd.DataFrame(case.X).add_prefix("g").rename("s{}".format)
    noise = np.random.default_rng(1).standard_normal((3, 90))
    return frame.assign(
        subtype=CLASSES[case.Y.argmax(axis=1)],
        a=frame.g0 + noise[0],
        b=noise[1] - frame.g0,
        age=noise[2],
    )


@pytest.mark.filterwarnings("error::bigpen.DataWarning")
@both_families
def test_one_table_to_a_saved_result_and_its_report(family, study, tmp_path):
    outcome = bp.Multinomial("subtype") if family == "multinomial" else bp.MultiLinear(["a", "b"])
    table = study.drop(columns=["a", "b"] if family == "multinomial" else "subtype")
    options = {"covariates": ["age"], "groups": {"set": ["g0", "g1"]}, "cv": 3, "n_lambdas": 15}
    fit = bp.regress(table, outcome, **options)
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    assert loaded.coef().sizes["feature"] == 20 and repr(loaded) == repr(fit)
    expected = table.iloc[:, :20] @ fit.coef().to_pandas() + fit.intercept()
    expected += np.outer(table.age, fit.covariate_coef().loc["age"])
    np.testing.assert_allclose(loaded.predict(table.iloc[:, ::-1]), expected, atol=1e-10)
    assert loaded.score(table) == pytest.approx(fit.score(table, outcome))
    name = fit.coef().response.values[1]
    selected = fit.selected()
    np.testing.assert_array_equal(selected[f"coef[{name}]"], fit.coef().loc[selected.index, name])
    loaded.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 4


def test_classes_keep_their_labels_and_are_matched_by_them(study):
    X, options = study.iloc[:, :20], {"cv": None, "lambdas": [0.05]}
    numbers = study.subtype.map({"basal": 10, "her2": 2, "luminal": 7}).astype(int)
    ordered = pd.Categorical(study.subtype, ["luminal", "unseen", "basal", "her2"])
    by_number, fit = (bp.regress(X, bp.Multinomial(y), **options) for y in (numbers, ordered))
    assert by_number.intercept().index.tolist() == [2, 7, 10]
    assert fit.intercept().index.tolist() == ["luminal", "basal", "her2"]
    chances = fit.predict(X, kind="response").to_pandas()
    assert fit.predict(X, kind="class").values.tolist() == chances.idxmax(axis=1).tolist()
    few = study.subtype[study.subtype == "her2"]
    expected = -2 * np.log(chances.her2[few.index]).mean()
    assert fit.score(X.loc[few.index], bp.Multinomial(few)) == pytest.approx(expected)
    with pytest.raises(bp.InputError, match="this outcome has '2', '7', '10'"):
        fit.score(X, bp.Multinomial(numbers))
    fit = bp.regress(X, bp.MultiLinear(study[["a", "b"]]), **options)
    swapped = xr.DataArray(study[["b", "a"]][::-1], dims=("sample", "trait")).T
    assert fit.score(X, bp.MultiLinear(swapped)) == fit.score(X, bp.MultiLinear(study[["a", "b"]]))


def test_two_classes_are_the_logistic_lasso(study):
    X, y = study.iloc[:, :20], study.subtype == "basal"
    two = bp.regress(X, bp.Multinomial(y), cv=None, lambdas=[0.05 * 2**0.5], tol=1e-8).coef()
    one = bp.regress(X, bp.Logistic(y), cv=None, lambdas=[0.05], tol=1e-8).coef()
    np.testing.assert_allclose(two[:, 1] - two[:, 0], one, atol=1e-6)


def test_bad_input_is_refused_before_any_read(study):
    def unreadable(block):
        raise AssertionError("X was read")

    X = da.ones((90, 20)).map_blocks(unreadable, meta=np.empty((0, 0)))
    y, Y = study.subtype.to_numpy(object), study[["a", "b"]].to_numpy()
    holed = Y.copy()
    holed[3, 1] = np.nan
    for call, message in [
        (lambda: bp.regress(X, bp.Multinomial(["rare", *y[1:]])), "class 'rare' has no samples"),
        (lambda: bp.regress(X, bp.Multinomial(["one"] * 90)), "only one class"),
        (lambda: bp.regress(X, bp.Multinomial(Y[:, 0])), "too many for classes"),
        (lambda: bp.regress(X, bp.Multinomial(y), metric="auc"), "for a multinomial outcome"),
        (lambda: bp.regress(X, bp.Multinomial(y), sparsity=0.5), "sparsity does not go"),
        (lambda: bp.regress(X, bp.MultiLinear(holed)), "'y_1' is missing for 1 of"),
        (lambda: bp.regress(X, bp.MultiLinear(Y * [1, 0])), "'y_1' is constant"),
        (lambda: bp.regress(X, bp.MultiLinear(Y[:, 0])), "at least 2 responses"),
        (lambda: bp.MultiLinear(Y, offset=Y[:, 0]), "takes no offset"),
        (lambda: bp.gene_pairs(X, bp.Multinomial(y)), "only regress"),
        (lambda: bp.interactions(X, bp.MultiLinear(Y)), "only regress"),
        (lambda: bp.stability_selection(X, bp.Multinomial(y)), "only regress"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            call()


def test_doubtful_input_gets_a_warning():
    case = simulate("multilinear")
    with pytest.warns(bp.DataWarning, match="is the outcome 'her2'"):
        case.fit(np.column_stack([case.X, case.Y[:, 1]]))
    with pytest.warns(bp.DataWarning, match="Left out 1 of 60"):
        replace(case, Y=np.vstack([np.full(3, np.nan), case.Y[1:]])).fit()
    case = simulate("multinomial", n=90)
    case.C = ((np.arange(90) % 2) * (1 - case.Y[:, 0]))[:, None]
    with pytest.warns(bp.DataWarning, match="separated by 'covariate_0'"):
        case.fit(tol=1e-3)


def test_beside_other_traits(study):
    outcomes = {"subtype": bp.Multinomial("subtype"), "both": bp.MultiLinear(["a", "b"])}
    options = {"cv": 3, "n_lambdas": 10}
    fits = bp.regress(study, outcomes | {"age": bp.Linear("age")}, **options)
    alone = bp.regress(study.iloc[:, :21], outcomes["subtype"], **options)
    np.testing.assert_allclose(fits["subtype"].coef(), alone.coef(), atol=1e-6)
    assert fits.table().family.tolist() == ["multinomial", "multilinear", "linear"]


@unpainted
def test_the_command_line(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study.iloc[:, :20].to_csv("x.csv")
    study.iloc[:, 20:].rename_axis("id").to_csv("s.csv")
    command = "regress x.csv --samples s.csv --multi-linear a b --cv 3 --n-lambdas 9 --out out"
    for words in (
        f"{command} --penalty scad --concavity 5",
        "predict out x.csv --kind response --out p.csv",
    ):
        assert CliRunner().invoke(main, words.split(), catch_exceptions=False).exit_code == 0
    X, outcome = study.iloc[:, :20], bp.MultiLinear(study[["a", "b"]])
    fit = bp.regress(X, outcome, cv=3, n_lambdas=9, penalty="scad", concavity=5)
    predicted = pd.read_csv("p.csv").pivot(index="sample", columns="response", values="mean")
    np.testing.assert_allclose(predicted.loc[X.index], fit.predict(X), atol=1e-5)


def test_three_leukaemias_from_their_file_to_a_report(real_data, tmp_path):
    file = real_data / "formats/all_aml_train.gct"
    ids = bp.read(file).indexes["sample"]
    kinds = ["myeloid" if name.startswith("AML") else name.split("_")[-1] for name in ids]
    pd.DataFrame({"id": ids, "kind": kinds}).to_csv(tmp_path / "kinds.csv", index=False)
    words = ["regress", file, "--samples", tmp_path / "kinds.csv", "--multinomial", "kind"]
    done = CliRunner().invoke(main, [*map(str, words), "--out", str(tmp_path / "out")])
    assert "B-cell (19 samples), T-cell (8 samples), myeloid (11 samples)" in done.output
    assert np.sum(bp.load(tmp_path / "out/fit.zarr").out_of_fold(kind="class") == kinds) >= 34
    assert "T-cell" in (tmp_path / "out/report.html").read_text()


def test_the_estimators():
    case = simulate("multilinear")
    ours, peer = Regressor(0.2, standardize=False), MultiTaskLasso(0.2, tol=1e-12, max_iter=10**5)
    ours, peer = ours.fit(case.X, case.Y), peer.fit(case.X, case.Y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-7)
    np.testing.assert_allclose(ours.predict(case.X), peer.predict(case.X), atol=1e-6)
    case = simulate("multinomial")
    model = Classifier(0.05).fit(case.X, CLASSES[case.Y.argmax(axis=1)])
    expected = case.fit(lambdas=[0.05]).predict(case.X, kind="response")
    np.testing.assert_allclose(model.predict_proba(case.X), expected, atol=1e-6)


@both_families
def test_validation_on_another_cohort(family, tmp_path):
    case = simulate(family, n=200)
    fit = case.rows(np.arange(200) < 120).fit(tol=1e-3)
    test = case.rows((np.arange(200) >= 120) & (case.Y[:, 0] != 1))  # without the first class
    fit.validate(test.X, test.outcome, bootstraps=50).save(tmp_path / "v.zarr")
    result, mean = bp.load(tmp_path / "v.zarr"), test.mean(test.link(fit, None))
    table = result.table().set_index("response", append=True).estimate
    if family == "multinomial":
        assert result.score.estimate == pytest.approx(fit.score(test.X, test.outcome))
        assert table["auc", "her2"] == pytest.approx(roc_auc_score(test.Y[:, 1], mean[:, 1]))
    else:
        whole = r2_score(test.Y, mean, multioutput="variance_weighted")
        assert result.score.estimate == pytest.approx(whole)
        assert table["r2", "her2"] == pytest.approx(r2_score(test.Y[:, 1], mean[:, 1]))
    assert "her2: " in repr(result) and "link[her2]" in result.predictions()
    result.report(tmp_path / "report.html")
