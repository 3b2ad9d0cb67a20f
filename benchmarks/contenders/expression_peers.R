# Arguments: the peers, separated by commas, then files with x in the first row and genes below.
# Writes each peer's p-values and log2 fold changes beside the file, and prints the seconds.
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)
peers <- list(
  voom = function(counts, x) {
    design <- model.matrix(~x)
    fit <- eBayes(lmFit(voom(calcNormFactors(DGEList(counts)), design), design))
    cbind(fit$p.value[, 2], fit$coefficients[, 2])
  },
  # Neighbouring samples are one donor's.
  paired_voom = function(counts, x) {
    donor <- factor((seq_along(x) - 1) %/% 2)
    design <- model.matrix(~ x + donor)
    fit <- eBayes(lmFit(voom(calcNormFactors(DGEList(counts)), design), design))
    cbind(fit$p.value[, 2], fit$coefficients[, 2])
  },
  edgeR = function(counts, x) {
    design <- model.matrix(~x)
    table <- glmLRT(glmFit(estimateDisp(calcNormFactors(DGEList(counts)), design), design))$table
    cbind(table$PValue, table$logFC)
  },
  DESeq2 = function(counts, x) {
    data <- DESeq2::DESeqDataSetFromMatrix(counts, data.frame(x = x), ~x)
    table <- DESeq2::results(DESeq2::DESeq(data, quiet = TRUE), cooksCutoff = FALSE)
    cbind(table$pvalue, table$log2FoldChange)
  }
)
for (file in arguments[-1]) {
  numbers <- readBin(file, "double", file.size(file) / 8)
  rows <- matrix(numbers[-1], ncol = numbers[1], byrow = TRUE)
  for (peer in strsplit(arguments[1], ",")[[1]]) {
    time <- system.time(result <- suppressMessages(peers[[peer]](rows[-1, ], rows[1, ])))
    writeBin(as.vector(result), paste0(file, ".", peer))
    cat(time[["elapsed"]], "\n")
  }
}
