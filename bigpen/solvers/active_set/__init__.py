"""The lasso and the elastic net on genotypes, whose linked variants are nearly collinear.

There coordinate descent crawls. This solver takes quasi-Newton steps whose model is solved exactly,
by an active-set method on a Cholesky factor that follows the path. From a point β with the exact
gradient g, and with thresholds t, the next trial is

    x = argmin_x  ḡᵀ(x − b) + ½ c (x − b)ᵀ G (x − b) + Σ_j t_j |x_j| ,

where G is a Gram matrix that all fits share (`gram_blocks`), and c is the fit's total curvature.
The base b and its gradient ḡ are β and g, moved along the last few steps to make up for what G
gets wrong (`steps`). `factor` solves the model. `fit` takes the steps of one fit, and `solver`
deals the fits to threads or workers. G only steers: the certificate comes from the exact gradient.
"""
