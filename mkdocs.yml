site_name: mkrem
site_description: MR-guided PET reconstruction
strict: true
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/api_reference.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - First steps: index.md
  - Scanner files:
      - files.md
      - corrections.md
      - alignment.md
      - enhance.md
  - Studies:
      - regions.md
      - dynamic.md
      - kinetics.md
      - studies.md
  - Your pipeline:
      - parallelproj.md
      - pytomography.md
      - sirf.md
      - own-pipeline.md
  - Background:
      - method.md
      - evidence.md
      - performance.md
      - limits.md
  - Reference:
      - command-line.md
      - options.md
      - api.md
      - architecture.md
