site_name: bigpen
docs_dir: build/pages # docs/site/build.py writes it from docs/
site_dir: build/site
use_directory_urls: false # so that the pages open from a folder; search needs a server
strict: true
theme:
  variant: classic
  font: false # it would be fetched from the web
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site/extra.css]
extra_javascript: [site/extra.js]
nav:
  - Home: index.md
  - getting-started.md
  - choosing.md
  - Worked studies:
      - Mutations across cancers: studies/pancancer.md
      - Pathways and survival: studies/regression.md
      - Polygenic scores: biobank.md
      - Ratios of genes: studies/pairs.md
      - Changed genes: studies/differential.md
      - Combinations of mutations: studies/interactions.md
      - Exons that go together: studies/loglinear.md
  - Help:
      - how-to.md
      - warnings.md
      - glossary.md
      - glmnet.md
      - coming-from/snpnet.md
      - coming-from/limma.md
  - Guides:
      - Regression: regression.md
      - tuning.md
      - Gene pairs: pairs.md
      - Differential expression: differential.md
      - Interactions: interactions.md
      - Log-linear models: loglinear.md
      - validation.md
      - formats.md
      - how-it-works.md
      - scaling.md
  - Measurements:
      - benchmarks.md
      - calibration.md
      - papers.md
  - Reference:
      - api.md
      - commands.md
      - architecture.md
      - extending.md
markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site/shared_parameters.py]
            filters: ["!^_"]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
