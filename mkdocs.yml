site_name: torchdeblur
strict: true
# Plain file names let the site be read from a folder, without a server.
use_directory_urls: false
hooks: [scripts/site_pages.py]
validation:
  links: {anchors: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.indexes]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The options that methods share join their docstrings on import.
            force_inspection: true
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["^(forward|solve|adjoint|start|visible|image|gradient|blur|verdict|shoot|with_kernel|with_pixels|objective|plot|to|to_deepinv|summary|markdown|latex|csv|fit|load|save|log_mgf)$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - concepts.md
  - choosing.md
  - Gallery:
      - gallery/index.md
      - gallery/photo.md
      - gallery/night.md
      - gallery/page.md
      - gallery/beads.md
      - gallery/stars.md
      - gallery/qr.md
      - gallery/resolution.md
      - gallery/burst.md
      - gallery/training.md
      - gallery/pupil.md
      - gallery/benchmark.md
  - Guide:
      - command.md
      - files.md
      - camera.md
      - regions.md
      - fields.md
      - learned.md
      - measurements.md
      - psf.md
      - barcodes.md
      - operators.md
      - layers.md
      - scoring.md
      - migrating.md
  - Background:
      - methods.md
      - papers.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - api.md
      - reference/functions.md
      - reference/methods.md
      - reference/estimators.md
      - reference/parts.md
      - reference/operators.md
      - reference/terms.md
      - reference/psf.md
      - reference/transforms.md
      - reference/metrics.md
      - reference/files.md
      - reference/datasets.md
      - reference/benchmark.md
      - reference/barcodes.md
