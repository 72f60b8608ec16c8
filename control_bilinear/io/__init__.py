"""Models in files. Each reader turns a file into named variables, which `assemble` makes a model."""
