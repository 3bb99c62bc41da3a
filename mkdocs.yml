site_name: activerel
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
hooks: [docs/hooks.py]
extra_css: [style.css]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Tutorials and terms: index.md
  - Use:
      - inputs.md
      - dependence.md
      - studies.md
      - questions.md
      - form.md
      - design.md
      - gradients.md
      - many.md
      - report.md
      - botorch.md
      - estimators.md
  - Methods:
      - theory.md
      - choosing.md
      - methods/auto.md
      - methods/bss.md
      - methods/ak-mcs.md
      - methods/perrin.md
      - methods/psi.md
      - methods/metaal-ois.md
      - methods/correction.md
  - Simulators:
      - simulators.md
      - rough-outputs.md
      - crashes.md
      - parallel.md
      - by-hand.md
  - Reference:
      - api.md
      - config.md
      - study-format.md
      - limits.md
      - benchmarks.md
      - architecture.md
      - development.md
