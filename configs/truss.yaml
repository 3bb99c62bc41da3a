# A simply supported Warren truss of 23 bars. How likely is its mid-span to sag by 0.12 m or more?
# The reference answer is 1.519e-3.

inputs:  # in the order of the limit state's columns
  E1: {distribution: LogNormal, mean: 2.1e11, std: 2.1e10}  # Young's modulus of the horizontal bars, Pa
  E2: {distribution: LogNormal, mean: 2.1e11, std: 2.1e10}  # and of the diagonals
  A1: {distribution: LogNormal, mean: 2e-3, std: 2e-4}      # section of the horizontal bars, m^2
  A2: {distribution: LogNormal, mean: 1e-3, std: 1e-4}      # and of the diagonals
  P1: {distribution: Gumbel, mean: 5e4, std: 7.5e3}         # loads on the top nodes, N
  P2: {distribution: Gumbel, mean: 5e4, std: 7.5e3}
  P3: {distribution: Gumbel, mean: 5e4, std: 7.5e3}
  P4: {distribution: Gumbel, mean: 5e4, std: 7.5e3}
  P5: {distribution: Gumbel, mean: 5e4, std: 7.5e3}
  P6: {distribution: Gumbel, mean: 5e4, std: 7.5e3}

limit_state: truss.py:deflection
threshold: 0.12  # m
fails: above

seed: 0
