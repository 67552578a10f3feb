site_name: rismp-torch
strict: true
use_directory_urls: false  # So that the site can be read from a folder, without a server.
theme:
  name: material
  font: false
hooks:
  - scripts/site_pages.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
markdown_extensions:
  - tables
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start here:
      - index.md
      - tutorial.md
      - model.md
  - Tasks:
      - python.md
      - sweeps.md
      - training.md
      - paths.md
      - surfaces.md
      - rates.md
      - captures.md
      - methods.md
      - extending.md
      - studying.md
      - speed.md
  - How it works:
      - paper.md
      - algorithms.md
      - accuracy.md
      - experiments/README.md
  - Reference:
      - configuration.md
      - api/rismp_torch.md
      - api/rismp_torch.protocols.md
      - api/rismp_torch.receivers.md
      - api/rismp_torch.priors.md
      - api/rismp_torch.layers.md
      - api/rismp_torch.scenario.md
      - api/rismp_torch.impairments.md
