site_name: bayes_srgca
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Start: index.md
  - Guides:
      - Make a reference chart: chart.md
      - Compare treatments: compare.md
      - Laboratory values, scores, sites and surveys: studies.md
      - A healthy reference from routine data: contaminated.md
      - Many measures in one run: measures.md
      - Follow one subject: subject.md
      - Score against WHO or CDC: references.md
      - Replicate the paper: paper.md
      - For R users: r-users.md
  - Topics:
      - Data and model files: files.md
      - Formulas: formulas.md
      - Priors, sampling and PyMC: model.md
      - IRLS, ML and the bootstrap: likelihood.md
      - Checks: checking.md
      - Choosing a model: selection.md
      - Tables and plots: results.md
      - The command: command.md
  - Evidence:
      - Limits: limits.md
      - Validation: validation.md
      - Simulation studies: simulation.md
      - Benchmarks: benchmarks.md
  - Reference:
      - The method, and a glossary: method.md
      - API: api.md
      - The saved format: format.md
      - Architecture: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
