site_name: batchquad
site_description: Batched integration with proven bounds
use_directory_urls: false # So that the built site also opens from the disk.
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [extra.css]

nav:
  - Overview: index.md
  - tutorial.md
  - coming-from.md
  - Guide:
      - guarantees.md
      - recipes.md
      - special-functions.md
      - several-variables.md
      - derivatives.md
      - explaining.md
      - scaling-out.md
      - array-libraries.md
      - sampled-data.md
      - rules.md
  - reference.md
  - Background:
      - benchmarks.md
      - architecture.md
      - proofs.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
