"""Laws in a config, and in the directory of its study."""

import pytest
from scipy import stats
from typer.testing import CliRunner

import activerel as ar
from activerel.cli.app import app
from activerel.study.stored import open_study
from tests.helpers import assert_right


@pytest.fixture
def init(tmp_path):
    def init(law):
        (tmp_path / "study.yaml").write_text(f"directory: study\ninputs:\n  x: {{distribution: {law}}}")
        return CliRunner().invoke(app, ["init", str(tmp_path / "study.yaml")])

    return init


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("LogNormal, quantiles: {0.5: 30, 5e-2: 24}", ar.LogNormal(quantiles={0.05: 24, 0.5: 30})),
        ("gev, shape: -0.1, quantiles: {0.5: -3, 0.98: 5}", ar.GEV(shape=-0.1, quantiles={0.5: -3, 0.98: 5})),
        ("GumbelMin, mean: 5, cov: 0.1", ar.GumbelMin(mean=5, cov=0.1)),
        ("Triangular, lower: -1, mode: 0, upper: 5", ar.Triangular(lower=-1, mode=0, upper=5)),
        ("scipy.stats.genpareto, c: 0.1, scale: 5", stats.genpareto(0.1, scale=5)),
        ("scipy.stats.t, df: 5, truncate: {lower: 0}", ar.Truncated(marginal=stats.t(5), lower=0)),
    ],
    ids=range(6),
)
def test_a_law_reopens_from_the_directory_and_a_change_is_named(text, law, init, tmp_path):
    assert init(text).exit_code == 0
    stored = open_study(tmp_path / "study", read_only=True).problem.inputs
    assert stored.sample(5, seed=0).equal(ar.Inputs([law]).sample(5, seed=0))
    assert "Input 'x' was" in init(text.replace("5", "4")).output


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Normal, quantiles: {0,05: 24, 0.5: 30}", "with decimal points"),
        ("Normal, quantiles: {5%: 24, 50%: 30}", "with decimal points"),
        ("Normal, quantiles: {0.5: 24, 0.50: 25, 0.9: 30}", "two different probabilities"),
        ("Normal, quantiles: {0.05: 24,5, 0.5: 30}", "with decimal points"),
        ("Normal, mean: 0, std: 1, df: 3", "unknown key 'df'"),
        ("genpareto, scale: 1", "scipy.stats.NAME"),
        ("scipy.stats.genparetto", "Did you mean scipy.stats.genpareto?"),
        ("scipy.stats.genpareto, scale: 2", "needs c"),
        ("scipy.stats.lognorm, mean: 3, s: 1", "no parameter 'mean'"),
        ("scipy.stats.t, df: '4,5'", "decimal point"),
        ("scipy.stats.t, df: -1", "outside their range"),
    ],
)
def test_a_faulty_law_is_refused(text, words, init):
    outcome = init(text)
    assert (outcome.exit_code, words in outcome.output) == (2, True), outcome.output


def test_a_study_of_laws_that_are_given_by_quantiles():
    inputs = [ar.LogNormal(quantiles={0.5: 30, 0.05: 24}), ar.Gumbel(quantiles={0.5: 10, 0.98: 16})]
    # The reference is by quadrature.
    assert_right(ar.estimate(ar.Problem(inputs, lambda X: X[:, 0] - X[:, 1]), seed=0), 4.309e-5)


def test_a_kind_of_correlation_is_stored_and_reported(tmp_path):
    config = tmp_path / "study.yaml"
    text = "{directory: study, limit_state: four_branch, correlation: [[1, 0.5], [0.5, 1]]"
    config.write_text(text + ", correlation_kind: Kendall}")
    assert CliRunner().invoke(app, ["init", str(config)]).exit_code == 0
    ar.save_report(open_study(tmp_path / "study", read_only=True).result(), tmp_path / "report.html")
    assert "Kendall&#39;s rank correlation" in (tmp_path / "report.html").read_text(encoding="utf-8")
    config.write_text(text + "}")
    assert (
        "correlation_kind was kendall and is now pearson"
        in CliRunner().invoke(app, ["init", str(config)]).output
    )
