site_name: bigpen
site_dir: build/site
use_directory_urls: false # so that the pages open from a folder; search needs a server
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - getting-started.md
  - glmnet.md
  - Methods:
      - regression.md
      - pairs.md
      - differential.md
      - interactions.md
      - loglinear.md
      - validation.md
  - Data and scale:
      - formats.md
      - biobank.md
      - scaling.md
      - benchmarks.md
  - Reference:
      - api.md
      - architecture.md
      - extending.md
markdown_extensions:
  - pymdownx.superfences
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
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
