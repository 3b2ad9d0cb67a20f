"""The compiled solver for columns in memory. It minimizes, over `coef`,

    loss(η) + λ Σ_g w_g P(γ_g),    η = offset + coef[0] + Σ_s coef[s] z_s .

A slot s is a position in `coef`, z_s is its centred and scaled column, and γ_g holds the slots of
group g. `penalty` defines P. With several responses, η has a part and an intercept for each, and a
group has a slot for each member and response (`columns`).

Throughout, `residual` is minus the loss's gradient in η, `curvature` is the diagonal of its Hessian
in η, and `neg_gradient` is ``Zᵀ residual``.

`step` goes from λ to λ, and calls `descent` on the groups that are likely to be nonzero. That
alternates `epoch`, `anderson` and `newton_cg` until `certificate` holds.
"""
