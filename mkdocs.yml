# `make docs` builds this into site/. The home page is README.md; see docs/tools/hooks.py.
site_name: glam_spark
site_description: Discrete choice estimation for large travel data
use_directory_urls: false # so that the pages open from a folder, with no server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /tools/*
  !/tools/style.css

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - start.md
      - choosing.md
      - migrating.md
  - Guides:
      - files.md
      - joins.md
      - policy.md
      - forecasts.md
      - congestion.md
      - report.md
      - python.md
  - Models:
      - glam.md
      - posterior.md
      - endogeneity.md
      - compare.md
      - logit.md
      - nested_mixed.md
      - latent_class.md
      - route_choice.md
  - Running it:
      - engines.md
      - cluster.md
      - nightly.md
      - operations.md
  - Reference:
      - study.md
      - commands.md
      - api.md
      - tables.md
      - glossary.md
      - references.md
      - benchmarks.md
      - architecture.md

theme:
  name: material
  font: false # no web fonts
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [tools/style.css]
hooks: [docs/tools/hooks.py]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # the source is read, and never imported
            docstring_style: google
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            docstring_section_style: list
