import itertools
import shutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.problems import plate

needs_programs = pytest.mark.skipif(
    not (shutil.which("gmsh") and shutil.which("ccx")),
    reason="gmsh or CalculiX's ccx is not installed (Debian: gmsh, calculix-ccx)",
)


@needs_programs
@pytest.mark.parametrize("ratio", [0.2, 0.3, 0.4, 0.5])
def test_a_centred_hole_has_howlands_stress_concentration(ratio):
    # Roark's fit to Howland's solution, on the net section, by the hole's share of the width.
    factor = 3 - 3.13 * ratio + 3.66 * ratio**2 - 1.53 * ratio**3
    # So small a notch leaves the hole alone.
    stress, _ = plate.solve(np.array([[50 * ratio, 0, 0.3, 0.25, 4, 40000]]))
    assert stress.item() == pytest.approx(factor * 40000 / (100 * (1 - ratio) * 4), rel=0.025)


@needs_programs
def test_the_stress_is_proportional_to_the_load_as_the_reference_assumes():
    stress, _ = plate.solve(np.array([[18, 1, 6, 4.5, 4, load] for load in (17000, 51000)]))
    assert stress[1] == pytest.approx(3 * stress[0], rel=1e-4)


@needs_programs
def test_the_peak_moves_between_the_hole_and_the_notch():
    _, site = plate.solve(np.array([[18, offset, 6, 4.5, 4, 22000] for offset in (-4, 4)]))
    assert [plate.SITES[k] for k in site] == ["hole, far side", "notch root"]


@needs_programs
def test_the_geometry_is_valid_at_eight_deviations():
    corners = np.array([[*corner, 0, 0] for corner in itertools.product([-8.0, 8.0], repeat=4)])
    stress, _ = plate.solve(plate.physical(corners))
    assert ((stress > 150) & (stress < 400)).all()


def test_the_config_is_read_without_the_programs():
    assert plate.problem().inputs.dim == 6


def test_a_missing_program_is_named(tmp_path):
    driver = plate.CONFIG.with_name("plate_driver.py")
    done = subprocess.run(
        [sys.executable, driver, "1"], cwd=tmp_path, env={"PATH": str(tmp_path)}, capture_output=True
    )
    assert done.returncode == 1
    assert b"gmsh is not on the PATH" in done.stderr
