site_name: jaxpsh
site_description: Penalized Fine-Gray regression for multi-center competing risks data
site_dir: build/site
use_directory_urls: false
strict: true # a broken link or anchor fails the build
exclude_docs: /tools/
watch: [jaxpsh]

nav:
  - Home: index.md
  - Start:
      - A whole study: tutorial.md
      - Research with JAX: research.md
      - Coming from R or Stata: migrating.md
  - Guides:
      - Preparing data: data.md
      - Missing values: missing.md
      - Observed incidence: incidence.md
      - Choosing a model: models.md
      - Using a fit: results.md
      - Tables for a paper: reports.md
      - Which interval to report: intervals.md
      - Diagnostics: diagnostics.md
      - Judging predictions: validation.md
      - A new hospital: new-center.md
      - Centers and treatments: comparisons.md
      - Cause-specific hazards: causes.md
      - Frailty: frailty.md
      - Sparse designs: sparse.md
      - scikit-learn: sklearn.md
      - Differentiable fits: differentiable.md
      - Fits in parallel: parallel.md
  - Method and evidence:
      - The method: method.md
      - The paper's simulations: paper.md
      - Speed and scale: speed.md
  - Reference:
      - API reference: api.md
      - Architecture: architecture.md

theme:
  variant: classic
  font: false # the site fetches nothing from elsewhere
  icon:
    logo: material/chart-timeline-variant
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    primary: blue grey
    accent: deep orange
extra_css: [site.css]

markdown_extensions:
  - admonition
  - docs.tools.equations:MathML
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub's

plugins:
  - search:
      separator: '[\s\-.,:()\[\]="]+' # so that predict_cif is found in fit.predict_cif(...)
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
