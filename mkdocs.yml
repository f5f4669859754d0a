site_name: lightning-econformal
site_description: Prediction sets with a guarantee, from one PyTorch Lightning callback.
strict: true
use_directory_urls: false
exclude_docs: scripts/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme's fonts would come from another host
  palette:
    primary: blue
  icon:
    logo: material/code-braces
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
extra:
  generator: false
extra_css: [site.css]

hooks:
  - docs/scripts/site_pages.py
  - docs/scripts/site_formulas.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            heading_level: 1
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

# docs/scripts/site_pages.py adds the pages of the examples and of the API reference.
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - first-report.md
      - e-values.md
      - from-other-libraries.md
  - Guide:
      - methods.md
      - models.md
      - time-series.md
      - anytime.md
      - callbacks.md
      - finding-outputs.md
      - dashboards.md
      - saved-outputs.md
      - release-checks.md
      - serving.md
      - troubleshooting.md
  - Gallery:
      - All examples: gallery.md
  - API reference:
      - Overview: reference.md
  - Background:
      - theory.md
      - paper.md
      - results.md
      - performance.md
      - platforms.md
      - formats.md
  - Contribute:
      - contributing.md
      - architecture.md
