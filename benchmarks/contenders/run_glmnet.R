# glmnet at its default tolerance. Arguments and answer are as in harness.py.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
doubles <- function(name, size = 8) {
  readBin(path(name), "double", file.size(path(name)) / size, size = size)
}
meta <- readLines(path("problem.json"), warn = FALSE)
has <- function(text) grepl(text, meta, fixed = TRUE)
y <- doubles("y")
n <- as.integer(sub('.*"shape": \\[([0-9]+),.*', "\\1", meta))
X <- matrix(doubles("X", if (has('"X": "float32"')) 4 else 8), n)
standardize <- has('"standardize": true')
families <- c(
  linear = "gaussian", logistic = "binomial", cox = "cox",
  multinomial = "multinomial", multilinear = "mgaussian"
)
family <- families[[sub('.*"family": "([a-z]+)".*', "\\1", meta)]]
if (length(y) > n) y <- matrix(y, n)
if (family == "cox") y <- cbind(time = y, status = doubles("event"))
glmnet.control(fdev = 0, devmax = 1)
lambdas <- doubles("lambdas")
folds <- as.integer(arguments[2])
seconds <- c()
while (length(seconds) < as.integer(arguments[4]) && sum(seconds) < 12) {
  file.create(path("started"))
  start <- Sys.time()
  fit <- if (folds) {
    cv.glmnet(X, y, family = family, lambda = lambdas, standardize = standardize, nfolds = folds)
  } else {
    glmnet(X, y, family, lambda = lambdas, standardize = standardize, type.multinomial = "grouped")
  }
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
peak <- 1024 * as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
if (!folds) {
  betas <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  sd <- if (standardize) sqrt(colMeans(X^2) - colMeans(X)^2) else rep(1, ncol(X))
  entries <- do.call(rbind, lapply(seq_along(betas), function(k) {
    own <- summary(betas[[k]])
    cbind(own$j - 1, length(betas) * (own$i - 1) + k - 1, own$x * sd[own$i])
  }))
  writeBin(as.vector(entries), path("gamma"))
}
form <- '{"seconds": %f, "range": [%f, %f], "peak": %f}'
cat(sprintf(form, median(seconds), min(seconds), max(seconds), peak), file = path("answer.json"))
