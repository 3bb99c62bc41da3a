import shutil

import pytest

import activerel as ar
from benchmarks.problems import calculix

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


BAR = """*NODE, NSET=ALL
1, 0, 0, 0
2, 1, 0, 0
*ELEMENT, TYPE=T3D2, ELSET=BAR
1, 1, 2
*MATERIAL, NAME=STEEL
*ELASTIC
1.0, 0.3
*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL
1.0
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, {{load}}
*NODE PRINT, NSET=ALL
U
*END STEP
"""


def test_calculix_reads_the_exponent_of_a_placeholder_with_no_format(tmp_path):
    (tmp_path / "bar.inp").write_text(BAR)
    solver = ar.simulators.Command(
        ["ccx", "bar"], template=tmp_path / "bar.inp", output_file="bar.dat", pattern=r"^\s+2\s+(\S+)"
    )
    problem = ar.Problem({"load": ar.Normal(mean=0, std=1e-5)}, solver)
    # They take 21 to 23 characters in full. A bar of unit stiffness stretches by its load.
    loads = [1.234567890123456e-05, 1.2345678901234568e-05, -1.2345678901234568e-05]
    assert problem.evaluate([[load] for load in loads])[:, 0].tolist() == pytest.approx(loads, rel=1e-4)
