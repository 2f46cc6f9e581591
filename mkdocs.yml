site_name: jaxlm
site_dir: out/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:FenceExamples"]
            show_root_heading: true
            show_root_members_full_path: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_", "!^tree_"]
            docstring_options:
              warn_missing_types: false
nav:
  - Home: index.md
  - solving.md
  - fitting.md
  - models.md
  - spectra.md
  - data.md
  - uncertainty.md
  - notebook.md
  - batches.md
  - scale.md
  - derivatives.md
  - sparse.md
  - graphs.md
  - my-fit-failed.md
  - Moving over:
      - scipy.md
      - lmfit.md
      - octave.md
      - symforce.md
      - contexthub.md
  - performance.md
  - architecture.md
  - api.md
