"""The CalculiX cantilever of configs/, and a reference that uses nothing of the package."""

import itertools
import json
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

CONFIG = Path(__file__).parents[2] / "configs" / "cantilever.yaml"
LIMIT = 0.018


def compliance(width: float, depth: float) -> float:
    """The tip's movement times the modulus, for a unit load. The model is linear, so that is all of it."""
    deck = CONFIG.with_suffix(".inp").read_text()
    for name, value in {"E": 1.0, "load": 1.0, "width": width, "depth": depth}.items():
        deck = re.sub(rf"\{{\{{{name}:.*?\}}\}}", f"{value:.12f}", deck)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "beam.inp").write_text(deck)
        subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
        return float(Path(folder, "beam.dat").read_text().split()[-1])


def reference(order: int = 5, compliance=compliance) -> float:
    """Gauss-Hermite quadrature over the section and the modulus; the load's tail is in closed form."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    weights /= weights.sum()
    spread = math.sqrt(math.log1p(0.05**2))
    moduli = 2.1e11 * np.exp(spread * nodes - spread**2 / 2)
    scale = 450 * math.sqrt(6) / math.pi
    load = stats.gumbel_r(3000 - np.euler_gamma * scale, scale)
    return sum(
        first * second * weights @ load.sf(LIMIT * moduli / compliance(0.05 + 0.001 * u, 0.1 + 0.002 * v))
        for (u, first), (v, second) in itertools.product(zip(nodes, weights, strict=True), repeat=2)
    )


def estimate(seed: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        options = ["--json", "--seed", str(seed), "--directory", folder]
        command = [sys.executable, "-m", "activerel", "run", str(CONFIG), *options]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
