# A steel strip in tension, with a hole and an edge notch in the same section. Units: N, mm, MPa.
# Each run is meshed anew by gmsh and solved by CalculiX (on Debian, the packages gmsh and calculix-ccx).
# How likely is the peak von Mises stress to reach 355 MPa? The reference answer is 2.34e-5.

inputs:  # The bounds keep the notch deeper than its radius, and the hole clear of it.
  hole_radius: {distribution: LogNormal, mean: 18, cov: 0.03}
  hole_offset: {distribution: Beta, mean: 0, std: 2, lower: -10, upper: 10}  # towards the notch
  notch_depth: {distribution: Beta, mean: 6, std: 0.25, lower: 5.25, upper: 6.75}
  notch_radius: {distribution: Beta, mean: 4.5, std: 0.2, lower: 3.9, upper: 5.1}
  thickness: {distribution: LogNormal, mean: 4, cov: 0.03}
  load: {distribution: Gumbel, mean: 22000, cov: 0.1}

command:
  args: [python3, plate_driver.py, "{{load}}"]
  template: [plate.geo, plate.inp]
  files: plate_driver.py
  json_key: stress
  timeout: 60
  env: {OMP_NUM_THREADS: 1}

threshold: 355
fails: above

directory: ../runs/plate
seed: 0
