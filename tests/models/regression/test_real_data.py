"""Figures on which two independent solvers agree to 12 digits."""

import pytest

import bigpen as bp

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def test_breast_cancer_pathways(real_data):
    folder = real_data / "breast_pcr"
    X = bp.read(folder / "exprdata_set2_cut.txt.gz", samples=folder / "sample_set2.txt.gz")
    groups = bp.read_groups(folder / "PATHWAYgroup.txt.gz", columns=("Pathwayid", "Genesym"))
    fit = bp.regress(
        X, bp.Logistic("PCR_outcome"), groups=groups, lambdas=[0.03], cv=None, tol=1e-8
    )
    assert fit.lambda_max == pytest.approx(0.15181916, abs=5e-9)
    assert fit.path.objective.item() == pytest.approx(0.41314582, abs=5e-9)
    assert len(fit.selected()) == 44


def test_glioblastoma_mutations(real_data):
    folder = real_data / "glioblastoma"
    X = bp.read(
        folder / "somatic_sum_table_GBM.tsv.gz", samples=folder / "primary_TCGA_CDR_GBM.tsv"
    )
    fit = bp.regress(
        X,
        bp.Cox("OS.time", "OS"),
        groups="gene_name",
        covariates=["age_at_initial_pathologic_diagnosis", "gender"],
        standardize=False,
        lambdas=[0.01],
        cv=None,
        tol=1e-8,
    )
    assert fit.lambda_max == pytest.approx(0.020736, abs=5e-7)
    assert fit.path.objective.item() == pytest.approx(3.71774433, abs=5e-9)
    assert len(fit.selected()) == 27
    assert "IDH1" in set(fit.selected().gene)
