site_name: multitof
site_description: Time-of-flight PET reconstruction for events with several timing kernels
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: /site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code, so a page needs no network.
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            allow_inspection: false  # The source is read, not imported, so SIRF and CIL need not be there.
            docstring_options: {warnings: false}
            filters: ["!^_", "!^content$"]
            inherited_members: true
            merge_init_into_class: true
            members_order: alphabetical
            show_bases: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false

nav:
  - Home: index.md
  - Tutorials:
      - A simulation: tutorials/simulation.md
      - Your own events: tutorials/own-data.md
      - SIRF beside OSEM: tutorials/sirf.md
      - A prototype in Bq/ml: tutorials/prototype.md
      - Rise times to figures: tutorials/features.md
  - Bring data in:
      - scanners.md
      - gate-and-tables.md
      - petsys.md
      - coordinates.md
  - Make it quantitative:
      - normalisation.md
      - corrections.md
      - calibration.md
      - features.md
      - time-and-units.md
  - Reconstruct:
      - command-line.md
      - api.md
      - priors.md
      - sirf-cil.md
      - large-scans.md
      - gpu.md
      - other-programs.md
  - Understand it:
      - method.md
      - extensions.md
      - glossary.md
      - bibliography.md
  - Judge it:
      - measurements.md
      - results.md
      - performance.md
      - study.md
  - Reference:
      - formats.md
      - Commands: reference/commands.md
      - multitof: reference/multitof.md
      - multitof.simulation: reference/multitof.simulation.md
      - multitof.measure: reference/multitof.measure.md
      - multitof.evaluation: reference/multitof.evaluation.md
      - multitof.sirf: reference/multitof.sirf.md
      - multitof.cil: reference/multitof.cil.md
      - multitof.torch: reference/multitof.torch.md
      - Upgrading: changelog.md
  - Develop:
      - Contributing: contributing.md
      - architecture.md
