"""Linear algebra and semidefinite solvers that know nothing of models."""
