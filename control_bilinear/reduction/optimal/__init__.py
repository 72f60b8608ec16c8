"""The method 'optimal': descent on the H2 error, within a stability margin."""
