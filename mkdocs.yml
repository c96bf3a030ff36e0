# The manual as a site. scripts/docs.sh builds it, and scripts/manual adds the navigation and the generated pages.
site_name: gpytorch_sts
site_dir: build/site
use_directory_urls: false # so that the site also opens from disk
strict: true
validation:
  anchors: warn
  unrecognized_links: warn
hooks:
  - scripts/manual/hooks.py
extra_css:
  - style.css
theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features:
    - content.code.copy
    - navigation.footer
markdown_extensions:
  - admonition
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      tex_inline_wrap: ["", ""]
      tex_block_wrap: ["", ""]
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # a kernel takes its parameters through **keywords
            inherited_members: true
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
