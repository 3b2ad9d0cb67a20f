# cv.glmnet for benchmarks/linkage.py. The arguments are a folder, the family and the repeats.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
doubles <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
y <- doubles("y")
X <- matrix(doubles("X"), length(y))
seconds <- c()
for (seed in seq_len(as.integer(arguments[3]))) {
  set.seed(seed)
  start <- Sys.time()
  fit <- cv.glmnet(X, y, family = arguments[2], lambda.min.ratio = 0.01)
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
link <- predict(fit, matrix(doubles("test"), ncol = ncol(X)), s = "lambda.min")
writeBin(as.vector(link), path("link"))
cat("[", paste(seconds, collapse = ", "), "]\n")
