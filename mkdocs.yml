site_name: jaxsplit
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: "site.py\n__pycache__/"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
nav:
  - index.md
  - getting-started.md
  - Gallery: [gallery/drum.md, gallery/coating.md, gallery/tank.md, gallery/room.md, gallery/oscilloscope.md, gallery/quartz.md, gallery/duct.md]
  - Guides: [geometry.md, modelling.md, acoustics.md, accuracy.md, methods.md, calibration.md, jax.md]
  - Look up: [case-file.md, input-files.md, api.md, reference.md]
  - Background: [computed.md, performance.md, paper.md, architecture.md, contributing.md]
