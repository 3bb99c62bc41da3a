# AK-MCS on a nonlinear oscillator with six inputs. It suits a probability that is not very small.

limit_state: oscillator  # a test function, which brings its own inputs
method:
  name: ak-mcs
  criterion: eff  # or u

seed: 0
