"""Loading models from files, and saving them.

Loading has three steps. A reader (`matlab`, `archive` or `folder`) lists the names and shapes of a
file's variables, without reading their values. Then `scopes` finds the group of variables that
holds the model, and `choose` picks one variable for each matrix by its name and shape. Last,
`assemble` reads the chosen variables alone, and builds the system. `record` defines the format that
`save` writes.
"""
