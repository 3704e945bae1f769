"""The hierarchical equations of motion.

The engine's state Y has a row for each auxiliary density operator (ADO): the operator, scaled, with
its columns stacked. The first row is ρ. Each term of the equation is then A·Y·Sᵀ, with a matrix A
on the hierarchy and a superoperator S on the system.
"""
