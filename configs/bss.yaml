# Bayesian subset simulation on a cantilever that fails about four times in a million.

limit_state: cantilever  # a test function, which brings its own inputs
method:
  name: bss
  particles: 2000

seed: 0
