# Perrin's method on the paper's one-dimensional example. With --json, the history holds each step's bound.

limit_state: oscillating_1d  # a test function, which brings its own inputs
method:
  name: perrin
  alpha: 0.1      # the risk that is left to the surrogate
  beta: 0.1       # and to the sampling of it
  bound_every: 4  # runs from one bound to the next

seed: 0
