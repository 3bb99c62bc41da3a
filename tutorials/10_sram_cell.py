# %% [markdown]
# # An SRAM cell on ngspice, from a config to a report
#
# A memory chip has millions of cells, so each must fail less than about once in a million. Reading a cell
# that stores a zero lifts its inner node a little, and if that node rises too far, the cell flips. The
# threshold voltages of its six transistors scatter. How likely is the node to reach 0.25 V?
#
# This needs ngspice (`apt-get install ngspice`). The study itself takes two text files and two commands, and
# no Python: here Python only writes the files, types the commands, and draws.
#
# ## The template
#
# This is the solver's usual input file, with `{{name}}` where a random value goes.

# %%
import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt

NETLIST = """\
Read of a six-transistor cell that stores a zero at the node "left"
Vsupply supply 0 1.0
Vword word 0 pulse(0 1.0 0.1n 0.1n 0.1n 2n 5n)

* Two inverters hold the bit. Both bit lines stay at the supply.
Mdown_l left right 0 0 down_l w=0.15u l=0.1u
Mup_l left right supply supply up_l w=0.1u l=0.1u
Maccess_l supply word left 0 access_l w=0.12u l=0.1u
Cleft left 0 1f
Mdown_r right left 0 0 down_r w=0.15u l=0.1u
Mup_r right left supply supply up_r w=0.1u l=0.1u
Maccess_r supply word right 0 access_r w=0.12u l=0.1u
Cright right 0 1f

.model down_l nmos level=1 vto={{down_l}} kp=300u lambda=0.1 gamma=0.3 phi=0.8
.model down_r nmos level=1 vto={{down_r}} kp=300u lambda=0.1 gamma=0.3 phi=0.8
.model access_l nmos level=1 vto={{access_l}} kp=300u lambda=0.1 gamma=0.3 phi=0.8
.model access_r nmos level=1 vto={{access_r}} kp=300u lambda=0.1 gamma=0.3 phi=0.8
.model up_l pmos level=1 vto={{up_l}} kp=100u lambda=0.1
.model up_r pmos level=1 vto={{up_r}} kp=100u lambda=0.1

.ic v(left)=0 v(right)=1.0
.tran 5p 2n
.meas tran peak max v(left) from=0.1n to=2n
.end
"""

# %% [markdown]
# ## The config
#
# It names the inputs, the command, and the pattern whose group is the output. ngspice prints a line such as
# `peak = 1.53e-01 at= 2.0e-09`. `activerel init` writes [a config](../docs/config.md) to start from.

# %%
CONFIG = r"""
inputs:  # threshold voltages
  down_l: &nmos {distribution: Normal, mean: 0.4, std: 0.04, unit: V}
  down_r: *nmos
  access_l: *nmos
  access_r: *nmos
  up_l: &pmos {distribution: Normal, mean: -0.4, std: 0.04, unit: V}
  up_r: *pmos
command:
  args: [ngspice, -b, cell.cir]
  template: cell.cir
  pattern: '^peak\s*=\s*(\S+)'
  timeout: 60
outputs:
  peak: {unit: V, description: The stored zero's highest voltage during a read}
threshold: 0.25
fails: above
directory: runs/cell
seed: 0
"""
for name, text in {"cell.cir": NETLIST, "cell.yaml": CONFIG}.items():
    Path(name).write_text(text)

# %% [markdown]
# ## Run it
#
# In a shell, type `activerel run cell.yaml`. Each run is saved in the `directory` as it ends, so after an
# interruption the same command goes on.


# %%
def activerel(arguments):
    command = [sys.executable, "-m", "activerel", *arguments.split()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


print(activerel("run cell.yaml"))

# %% [markdown]
# Plain Monte Carlo would take about 400 million runs for 10 %. Far beyond the threshold the cell does flip,
# so its output jumps to the supply. A warning of a jump says that a run has met that.
#
# ## The report
#
# `report` writes one HTML page for a review, here with a verdict on a target of 1e-5. For your own
# processing, `status --json` has the figures and all the runs.

# %%
print(activerel("report cell.yaml --max-pf 1e-5 --output cell.html"))
answer = json.loads(activerel("status cell.yaml --json"))

down, _, access, *_ = zip(*answer["X"], strict=True)
colours = ["tab:red" if peak >= 0.25 else "tab:blue" for peak in answer["Y"]]
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.scatter(down, access, c=colours)
left.set(title="The runs; red ones failed", xlabel="down_l [V]", ylabel="access_l [V]")
right.barh(list(answer["importance"]), answer["importance"].values())
right.set(title="Share in bringing failure about")
plt.show()

# %% [markdown]
# The cell fails when its left access transistor is strong and its left pull-down one is weak. The other four
# hardly matter.
#
# ## Is it right?
#
# A [correction](../docs/methods/correction.md) spends further runs on an estimate that does not rest on the
# surrogate being right. It should agree with the study. Its warning says that in six inputs, so few checks
# vouch for the known region alone: looking for others was the study's job.

# %%
print(activerel("correct cell.yaml --checks 150"))

# %% tags=["test"]
# The reference is by importance sampling on ngspice itself.
low, high = answer["interval"]
assert answer["status"] == "converged"
assert abs(answer["pf"] - 1.046e-6) <= high - low
assert "<img" in Path("cell.html").read_text(encoding="utf-8")
