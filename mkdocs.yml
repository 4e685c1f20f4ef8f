site_name: mrop-plugin
site_dir: site
# Links to pages, not folders, so that the site also works from the disk.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The source is read and not imported. The lazy names come from `__init__.pyi`.
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true

# tests/test_docs.py follows the guides in this order.
nav:
  - index.md
  - Guides:
      - guides/tutorial.md
      - guides/choosing.md
      - guides/checking.md
      - guides/errors.md
      - guides/wide-band.md
      - guides/primary-beam.md
      - guides/polarisation.md
      - guides/selfcal.md
      - guides/outside.md
      - guides/mosaics.md
      - guides/cubes.md
      - guides/export.md
      - guides/python.md
      - guides/stimela-and-casa.md
      - guides/cluster.md
      - guides/simulation.md
  - Reference:
      - reference/options.md
      - reference/api.md
      - reference/measurement-sets.md
      - reference/performance.md
      - reference/archive-format.md
  - Methods:
      - methods/method.md
      - methods/usara.md
      - methods/acquisition.md
      - methods/study.md
  - Development:
      - development/architecture.md
      - development/adding-a-model.md
