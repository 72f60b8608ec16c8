SparseSolver=None
