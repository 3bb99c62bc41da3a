# What is random. Replace these with your own inputs.
inputs:
  R: {distribution: LogNormal, mean: 300, cov: 0.1}
  S: {distribution: Gumbel, mean: 150, std: 25}

# A run fails when its output is at or below (or above) the threshold.
threshold: 0
fails: below
# outputs: {margin: {unit: MPa}}  # for the report; an input can have a unit too

# With no simulator named, you run it yourself: activerel ask, tell and status.
# For activerel run, name a Python function or a program:
#
# limit_state: model.py:margin
# call: pointwise              # if it takes floats by name, as in margin(R, S); else one n x d tensor
#
# command:
#   args: [solver, input.txt]    # ./solver for a program beside this file
#   template: input.txt          # holds {{R}} and {{S}}
#   # files: [mesh.dat]          # others that it needs: each run has a folder of its own
#   # output_file: results.txt   # unless it prints the result
#   pattern: 'margin\s*=\s*(\S+)'
#   timeout: 3600

budget: 200  # the most runs to spend
q: 4         # points at a time
# on_crash: fail  # or safe, if you know what a crashed run means

# Where the runs are kept, relative to this file.
