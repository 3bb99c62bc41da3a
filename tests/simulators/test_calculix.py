import shutil

import pytest

from benchmarks import calculix

pytestmark = pytest.mark.skipif(
    shutil.which("ccx") is None, reason="CalculiX's ccx is not installed (Debian: calculix-ccx)"
)


def test_the_model_agrees_with_beam_theory():
    assert calculix.compliance(0.05, 0.1) == pytest.approx(4 * 2.0**3 / (0.05 * 0.1**3), rel=0.01)


@pytest.mark.slow
def test_the_shipped_case_meets_its_reference_with_two_workers():
    result = calculix.estimate(seed=0)
    assert (result["status"], result["crashes"]) == ("converged", [])
    assert result["pf"] == pytest.approx(calculix.reference(), rel=0.1)
