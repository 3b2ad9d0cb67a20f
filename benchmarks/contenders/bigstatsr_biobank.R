# bigstatsr's lasso with its ten folds, for benchmarks/biobank.py. Prints the seconds.
# The arguments are a folder with calls.bk and people.csv, the trait and the cores.
arguments <- commandArgs(trailingOnly = TRUE)
library(bigstatsr)
people <- read.csv(file.path(arguments[1], "people.csv"))
file <- file.path(arguments[1], "calls")
calls <- FBM.code256(
  nrow(people), file.size(paste0(file, ".bk")) / nrow(people),
  code = as.double(0:255), backingfile = file, create_bk = FALSE
)
is_binary <- arguments[2] == "disease"
y <- if (is_binary) people$disease - 1 else people[[arguments[2]]]
regress <- if (is_binary) big_spLogReg else big_spLinReg
set.seed(1)
start <- Sys.time()
fit <- regress(
  calls, y,
  covar.train = as.matrix(people[c("age", "sex")]), pf.covar = c(0, 0),
  ncores = as.integer(arguments[3])
)
cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
