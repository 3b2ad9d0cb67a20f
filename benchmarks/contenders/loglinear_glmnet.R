# glmnet's Poisson lasso on the explicit design of a table of binary factors. The file holds the
# number of factors, the counts and our λ values. Prints the seconds and our objective at the last λ.
suppressMessages(library(glmnet))
file <- commandArgs(trailingOnly = TRUE)[1]
numbers <- readBin(file, "double", file.size(file) / 8)
cells <- 2^numbers[1]
counts <- numbers[1 + seq_len(cells)]
lambdas <- numbers[-seq_len(1 + cells)]
design <- Reduce(kronecker, rep(list(cbind(1, c(-1, 1))), numbers[1]))[, -1]
glmnet.control(fdev = 0, devmax = 1)
time <- system.time(fit <- glmnet(
  design, counts, "poisson", lambda = lambdas * sum(counts) / cells, standardize = FALSE, maxit = 1e7
))
beta <- fit$beta[, ncol(fit$beta)]
eta <- drop(design %*% beta)
cat(time[["elapsed"]], log(sum(exp(eta))) - sum(counts * eta) / sum(counts) + min(lambdas) * sum(abs(beta)))
