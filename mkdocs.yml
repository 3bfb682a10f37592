site_name: jbeams
use_directory_urls: false
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [tools/site.py]

theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            filters: ["!^_", "!^model_config$"]
            docstring_options: {warnings: false}

nav:
  - jbeams: index.md
  - Tutorials:
      - tutorials/contaminated-mean.md
      - tutorials/scaling-relation.md
      - tutorials/dark-energy.md
      - tutorials/own-model.md
  - How to:
      - Fit:
          - models.md
          - files.md
          - rows.md
          - fitting.md
          - weights.md
          - selection.md
          - limits.md
          - correlated-errors.md
          - regression.md
          - linmix.md
          - scale.md
      - Measure the cosmology:
          - supernovae.md
          - unity.md
          - unity-dust.md
          - simulations.md
          - redshifts.md
          - probes.md
          - ladder.md
          - blinding.md
      - Check and publish:
          - goodness.md
          - bias-test.md
          - studies.md
          - comparing.md
          - results.md
          - publishing.md
      - Extend:
          - own-model.md
          - parts.md
          - posterior.md
          - development.md
  - Ideas:
      - ideas.md
      - sampling.md
      - glossary.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - format.md
      - figures.md
      - reproduction.md
      - references.md
