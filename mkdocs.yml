# Zensical builds the manual from this file.
site_name: optmi
site_description: Inference in partially identified, incomplete and misspecified econometric models
theme:
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - Which method: index.md
  - A first tutorial: tutorial.md
  - Methods:
      - Misspecified inequalities: inequalities.md
      - Tests of inequalities: inequality-tests.md
      - Subvectors and covariates: subvector.md
      - Bounds on one number: bounds.md
      - How far to trust a search: search.md
      - Proved intervals: proofs.md
      - Linear inequalities: linear.md
      - Event studies: event-studies.md
      - Sensitivity: sensitivity.md
      - GMM: gmm.md
      - GMM in panels and time series: gmm-panels.md
      - GMM's default variance: gmm-variance.md
      - Incomplete models: transport.md
      - Entry and prices: pricing-game.md
  - Using it:
      - Tables, figures and saved results: results.md
      - Moment functions: moment-functions.md
      - Input and limits: input.md
      - Solvers and export: solvers.md
      - Workers and clusters: parallel.md
      - Levels in real samples: levels.md
      - Speed: benchmarks.md
  - Formulations:
      - Index, SPUR and projection: formulations/inequalities.md
      - QLR: formulations/inequality-tests.md
      - Linear inequalities: formulations/linear.md
      - Sensitivity: formulations/sensitivity.md
      - GMM: formulations/gmm.md
      - Transport: formulations/transport.md
  - Papers and replication:
      - Andrews and Kwon: papers/inequalities.md
      - Andrews and Jia: papers/inequality-tests.md
      - Linear tests and event studies: papers/linear.md
      - Armstrong and Kolesár: papers/sensitivity.md
      - Lee: papers/gmm.md
      - Li and Henry: papers/transport.md
  - Glossary and references: glossary.md
  - API reference: api.md
  - Architecture: architecture.md

validation:
  invalid_links: true
  invalid_link_anchors: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            extensions: [dataclasses, scripts/manual_signatures.py]
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.arithmatex: {generic: true}

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
