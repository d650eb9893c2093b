site_name: jaxvine
site_description: Differentiable vine copulas on JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Getting started: index.md
  - What is a vine?: primer.md
  - Tutorials:
      - A portfolio's risk: tutorials/portfolio-risk.md
      - A synthetic table: tutorials/synthetic-table.md
      - A Bayesian vine: tutorials/bayesian-vine.md
      - A vine in a network: tutorials/neural-model.md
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
      - From an earlier jaxvine: upgrading.md
  - Reference:
      - Conventions: conventions.md
      - Precision, compilation, devices: precision.md
      - GPUs: gpu.md
      - Measurements: performance.md
      - Calibration: calibration.md
      - Simulation study: simulation-study.md
      - API: api.md
      - Bibliography: bibliography.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
exclude_docs: hooks/
extra_css: [style.css]
extra:
  executed: [index.md, primer.md, plots.md, tutorials/*.md]
hooks: [docs/hooks/execution.py, docs/hooks/mathematics.py, docs/hooks/citations.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true }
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
            docstring_section_style: list
            separate_signature: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            extensions: [docs/hooks/internal.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
