site_name: jaxvine
site_description: Differentiable vine copulas on JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Getting started: index.md
  - Guides:
      - Selecting and fitting: selection.md
      - Better structures: structures.md
      - Families: families.md
      - Inference: inference.md
      - Bayesian vines: bayes.md
      - Real tables: tables.md
      - Gaps and censoring: gaps.md
      - Margins: margins.md
      - Conditioning and discrete data: conditioning.md
      - Mixtures and clusters: mixtures.md
      - Factors, belief nets and other copulas: other-copulas.md
      - Risk: risk.md
      - Machine learning: ml.md
      - Time series: dynamics.md
      - A model of your own: models.md
      - Plots: plots.md
      - Command line: command-line.md
  - Moving over:
      - From pyvinecopulib: from-pyvinecopulib.md
      - From R: from-r.md
      - Files and peers: files.md
  - Reference:
      - Conventions: conventions.md
      - Precision and compilation: precision.md
      - Performance: performance.md
      - Simulation study: simulation-study.md
      - API: api.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
