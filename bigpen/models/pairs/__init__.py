"""Gene pairs: the zero-sum lasso on log expression (Shen, Luo and Jiang 2017)."""
