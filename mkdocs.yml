site_name: mkrem
site_description: MR-guided PET reconstruction
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - first-steps.md
  - Your pipeline:
      - parallelproj.md
      - pytomography.md
      - own-pipeline.md
      - projectors.md
  - Scanner files:
      - raw-data.md
      - images.md
      - alignment.md
  - Using it:
      - settings.md
      - enhance.md
      - dynamic.md
      - studies.md
      - report.md
  - Background:
      - method.md
      - evidence.md
      - performance.md
      - limits.md
  - Reference:
      - command-line.md
      - api.md
      - architecture.md
