"""One run of plate.yaml: mesh, solve, and print the peak von Mises stress and its place as JSON."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGES = {"gmsh": "gmsh", "ccx": "calculix-ccx"}
# gmsh's codes for the quadratic line and triangle, whose nodes it orders as CalculiX does.
LINE, TRIANGLE = 8, 9
Nodes = dict[int, tuple[float, float]]
Elements = list[list[int]]


def call(*args: str) -> None:
    done = subprocess.run(args, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    # CalculiX can report an error and still end with 0.
    if done.returncode or "*ERROR" in done.stdout:
        sys.exit(f"{done.stdout}\n{args[0]} failed.")


def mesh() -> tuple[Nodes, Elements, Elements]:
    """The nodes, the triangles, and the lines of the loaded end."""
    call("gmsh", "-2", "-format", "msh2", "plate.geo")
    text = Path("plate.msh").read_text()

    def section(name: str) -> list[list[str]]:
        return [line.split() for line in text.split(f"${name}")[1].split("$End")[0].splitlines()[2:]]

    nodes = {int(node): (float(x), float(y)) for node, x, y, _ in section("Nodes")}
    elements = [list(map(int, fields)) for fields in section("Elements")]
    return nodes, [e[-6:] for e in elements if e[1] == TRIANGLE], [e[-3:] for e in elements if e[1] == LINE]


def write_mesh(nodes: Nodes, triangles: Elements) -> None:
    symmetry = [node for node, (x, _) in nodes.items() if abs(x) < 1e-9]
    lines = [
        "*NODE",
        *(f"{node}, {x:.12e}, {y:.12e}" for node, (x, y) in nodes.items()),
        "*ELEMENT, TYPE=CPS6, ELSET=PLATE",
        *(", ".join(map(str, [number, *triangle])) for number, triangle in enumerate(triangles, 1)),
        "*NSET, NSET=SYMMETRY",
        *map(str, symmetry),
        "*NSET, NSET=ANCHOR",
        str(symmetry[0]),
    ]
    Path("mesh.inp").write_text("\n".join(lines) + "\n")


def write_forces(nodes: Nodes, end: Elements, load: float) -> None:
    """A uniform pull, as the consistent nodal forces of quadratic edges. CalculiX adds up repeated nodes."""
    lengths = [math.dist(nodes[first], nodes[last]) for first, last, _ in end]
    lines = [
        f"{node}, 1, {load * share * length / sum(lengths):.12e}\n"
        for line, length in zip(end, lengths, strict=True)
        for node, share in zip(line, [1 / 6, 1 / 6, 2 / 3], strict=True)
    ]
    Path("forces.inp").write_text("".join(lines))


def von_mises() -> dict[int, float]:
    """At each node. The results file has fields of fixed width, which can touch."""
    block = Path("plate.frd").read_text().split(" -4  STRESS")[1].split("\n -3")[0]
    stresses = {}
    for line in block.splitlines():
        if line.startswith(" -1"):
            xx, yy, zz, *shears = (float(line[start : start + 12]) for start in range(13, 85, 12))
            normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
            stresses[int(line[3:13])] = math.sqrt(normal + 3 * sum(shear**2 for shear in shears))
    return stresses


def main() -> None:
    for program, package in PACKAGES.items():
        if shutil.which(program) is None:
            sys.exit(f"{program} is not on the PATH. Install it; on Debian, the package is {package}.")
    nodes, triangles, end = mesh()
    write_mesh(nodes, triangles)
    write_forces(nodes, end, load=float(sys.argv[1]))
    call("ccx", "-i", "plate")
    stresses = von_mises()
    peak = max(stresses, key=stresses.__getitem__)
    print(json.dumps({"stress": stresses[peak], "y": nodes[peak][1], "elements": len(triangles)}))


if __name__ == "__main__":
    main()
