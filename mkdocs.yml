site_name: did
strict: true
theme:
  name: material
  font: false  # which would be fetched from the web
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [manual.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - docs/hooks/examples.py
  - docs/hooks/api.py
  - docs/hooks/mathematics.py
  - docs/hooks/tables.py
exclude_docs: hooks/
nav:
  - Start here:
      - Install: index.md
      - tutorial.md
      - methods.md
      - intervals.md
  - Using it: [formula.md, data.md, large_panels.md, results.md, tables.md, stata_and_r.md]
  - Methods:
      - two_by_two.md
      - att_gt.md
      - imputation.md
      - regressions.md
      - more_staggered.md
      - switchers.md
      - instruments.md
      - doses.md
      - synthetic.md
      - distributions.md
  - Checks: [weights.md, trends.md, power.md, few_groups.md, heterogeneity.md]
  - The package: [validation.md, speed.md, architecture.md, contributing.md, adding_a_command.md, api.md]
