"""Generic optimization: a quasi-Newton descent and searches for a model order, for any error."""
