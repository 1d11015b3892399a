"""Linear and nonlinear solvers on PETSc matrices, which know nothing of forms."""
