# A steel cantilever, solved by CalculiX (the command ccx; on Debian, the package calculix-ccx).
# How likely is its tip to move by 18 mm or more?

inputs:
  E: {distribution: LogNormal, mean: 2.1e11, cov: 0.05}  # Pa
  width: {distribution: Normal, mean: 0.05, std: 0.001}  # m
  depth: {distribution: Normal, mean: 0.1, std: 0.002}   # m
  load: {distribution: Gumbel, mean: 3000, cov: 0.15}    # N

command:
  args: [ccx, -i, cantilever]
  template: cantilever.inp
  output_file: cantilever.dat
  pattern: '^ *21 +\S+ +\S+ +(\S+)'  # the third displacement of node 21, the tip
  timeout: 60
  env: {OMP_NUM_THREADS: 1}

threshold: 0.018  # m
fails: above

workers: 2
directory: ../runs/cantilever
seed: 0
