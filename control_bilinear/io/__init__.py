"""Models in files.

A reader (`matlab`, `archive`, `folder`) lists a file's variables without reading them. `scopes`
finds the model in that listing, `choose` fills each of its matrices by name and shape, and
`assemble` then reads those alone.
"""
