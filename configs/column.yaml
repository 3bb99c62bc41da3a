# The smallest section of a column that buckles with a probability of at most 5 %.
# The exact answer is b = h = 238.45 mm.

design:
  variables:
    b: [150, 350]
    h: [150, 350]
  cost: b * h
  constraints: [h <= b]
max_pf: 0.05

inputs:
  k: {distribution: LogNormal, mean: 0.6, cov: 0.1}
  E: {distribution: LogNormal, mean: 1e4, cov: 0.05, unit: MPa}
  L: {distribution: LogNormal, mean: 3000, cov: 0.01, unit: mm}
  b: {value: b, unit: mm}  # no scatter
  h: {value: h, unit: mm}

limit_state: column.py:buckling_load
call: pointwise
outputs: {capacity: {unit: N}}
threshold: 1.4622e6

seed: 0
