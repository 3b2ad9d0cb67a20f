# BGLR and bigstatsr for benchmarks/accuracy.py. The arguments are a folder and the library.
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
doubles <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
y <- doubles("y")
X <- matrix(doubles("X"), length(y))
test <- matrix(doubles("test"), ncol = ncol(X))
set.seed(1)
if (arguments[2] == "bglr") {
  # BayesB, with BGLR's own length of the chain.
  terms <- list(list(X = X, model = "BayesB"))
  start <- Sys.time()
  fit <- BGLR::BGLR(y, ETA = terms, saveAt = path("chain"), verbose = FALSE)
  seconds <- Sys.time() - start
  link <- fit$mu + test %*% fit$ETA[[1]]$b
} else {
  # Three powers of the scaling, by three of the adaptive weights.
  library(bigstatsr)
  held <- as_FBM(X, backingfile = path("held"))
  start <- Sys.time()
  fit <- big_spLinReg(held, y, power_scale = c(0, 0.5, 1), power_adaptive = c(0, 0.5, 1.5))
  seconds <- Sys.time() - start
  link <- predict(fit, as_FBM(test, backingfile = path("new")))
}
writeBin(as.vector(link), path("link"))
cat(as.numeric(seconds, units = "secs"), "\n")
