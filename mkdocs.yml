# `make docs` builds the site. scripts/site_hooks.py lays it out like the repository, so the paths
# below start from the top folder.
site_name: needlet-pilc
strict: true
use_directory_urls: false  # so that the site can be read straight from the disk
hooks: [scripts/site_hooks.py]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start here: README.md
  - Tutorials:
      - From a simulated sky to r: docs/tutorial-simulated.md
      - From filtered splits to r: docs/tutorial-survey.md
      - The real sky: docs/tutorial-real-sky.md
  - How to clean:
      - docs/own-maps.md
      - docs/methods.md
      - docs/masks.md
      - docs/noise.md
      - docs/calibration.md
      - docs/components.md
      - docs/ground.md
      - docs/large-runs.md
      - docs/migrating.md
      - examples/README.md
  - How to measure and simulate:
      - docs/report.md
      - docs/apply.md
      - docs/spectra.md
      - docs/fit-r.md
      - docs/checks.md
      - docs/foregrounds.md
      - docs/simulate.md
      - docs/studies.md
  - Reference:
      - docs/run-file.md
      - docs/files.md
      - docs/warnings.md
      - docs/conventions.md
      - docs/constants.md
      - docs/python.md
      - docs/api.md
      - docs/performance.md
      - io/FORMAT.md
      - io/STUDY_FORMAT.md
  - Theory:
      - docs/theory.md
      - docs/theory-spectra.md
  - Validation: docs/validation.md
  - Maintaining:
      - CONTRIBUTING.md
      - docs/architecture.md
