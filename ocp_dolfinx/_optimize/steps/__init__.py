"""The step solvers, which minimise the quadratic model of a Newton step."""
