"""Models in files. A reader gives named variables, which `assemble` makes a model."""
