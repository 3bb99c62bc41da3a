# The psi method on a wavy circle, which has seven failure regions.

limit_state: wavy_circle  # a test function, which brings its own inputs
method: psi
q: 4

seed: 0
