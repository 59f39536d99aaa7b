version: "2"
run:
  build-tags: [full]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, gocritic, intrange, misspell, nilerr, revive, unconvert, unparam, usestdlibvars]
  exclusions:
    presets: [std-error-handling]
    rules:
      # These are deprecated for other modules; they exist for this one.
      - linters: [staticcheck]
        text: "SA1019: .*it serves the rest of pgfeedback"
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
