site_name: bayes_srgca
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - Using it:
      - Formulas: formulas.md
      - Data and model files: files.md
      - The model and its priors: model.md
      - IRLS, ML and the bootstrap: likelihood.md
      - Tables and scores: results.md
      - Checks and plots: checking.md
      - Choosing a model: selection.md
      - The command: command.md
      - For R users: r-users.md
  - Evidence:
      - Validation: validation.md
      - Simulation study: simulation.md
      - Benchmarks: benchmarks.md
  - Reference:
      - API: api.md
      - Limits: limits.md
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
