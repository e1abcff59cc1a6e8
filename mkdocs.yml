site_name: gpukacz
site_description: Thousands of least-squares fits and linear systems in one call
site_dir: build/site
strict: true
use_directory_urls: false  # so that it can be read from disk
exclude_docs: "*.py"
hooks: [docs/front_page.py]
theme:
  name: readthedocs
  highlightjs: false  # which would come from the network
extra_css: [tables.css]
markdown_extensions: [tables, fenced_code, toc]
validation:
  omitted_files: warn
  anchors: warn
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
            heading_level: 3
            docstring_section_style: list
            docstring_options: {warn_unknown_params: true}
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Use:
      - api.md
      - fitting.md
      - sparse.md
      - tomography.md
      - methods.md
      - coming-from.md
      - examples.md
      - gpu-and-dask.md
      - files.md
  - Look up:
      - reference.md
      - performance.md
      - algorithms.md
      - architecture.md
      - bibliography.md
