"""The solver for many samples: proximal quasi-Newton steps under a Gram matrix.

At each λ it minimizes ``f(β) + λ P(β)``, where f is the loss of the linear predictor ``η = Zβ`` and
P is the penalty. From a point β with the exact gradient g, a step d solves

    min_d  gᵀd + ½ dᵀBd + λ P(β + d) ,

as in Lee, Sun and Saunders (2014). B stands for the Hessian ``Zᵀ H Z`` and has no dimension of
samples. It is a Gram matrix (`curvature`), corrected by the last few steps (`quadratic`). So a step
costs one product with Z and one with Zᵀ, and those run wherever the columns are (`iteration`).
`working_columns` chooses that place. A fit whose steps are slow replaces the Gram matrix by its own
Hessian (`hessian`), and factorizes it (`active_set`). Under a concave penalty it turns to `newton`.
B only steers: the certificate is computed from the exact gradient.
"""
