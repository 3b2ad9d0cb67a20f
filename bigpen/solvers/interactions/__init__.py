"""The lasso over all conjunctions of binary items, which are never listed (duVerle et al. 2013).

A term is a set of items, and its column x, or cover, is their AND. The problem is to minimize

    loss(η) + λ Σ_terms |β_term|,    η = offset + b₀ + Cθ + Σ_terms β_term x_term .

With the residual r, which is minus the loss's gradient in η, a term at zero is optimal as long as
``|xᵀr| ≤ λ``. The product xᵀr is a weighted support count.
"""
