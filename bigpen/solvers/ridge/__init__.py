"""Ridge regression along a path, for any loss. With a linear outcome and genotypes it is GBLUP.

Each fit minimizes ``loss(b + Cθ + Zβ) + λ Σ_g w_g ‖γ_g‖² / 2``, where β sums the groups' γ_g. With
the prior variances ``t_j² = Σ_{g ∋ j} 1 / w_g`` and ``β = Tu`` that is

    loss(b + Cθ + ZTu) + λ ‖u‖² / 2 .

The objective is strongly convex, so its gradient g bounds the distance to the optimum u*:

    ‖u − u*‖ / ‖u‖  ≤  ‖g‖ / (λ ‖u‖)  =  kkt .

No coefficient is zero, so nothing can be screened. Each fit is solved in a subspace instead, which
grows by its gradient until kkt ≤ tol (`subspace`). For least squares that is the Krylov space of
conjugate gradients, which is the same at every λ. So the space of a small λ serves all larger ones.
"""
