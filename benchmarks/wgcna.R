# Usage: Rscript wgcna.R MATRIX.bin N P. Prints the seconds, then each variable's module.
# WGCNA's defaults, with all variables in one block, its fast correlation, BLAS for the
# topological overlap, and all cores.
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
suppressPackageStartupMessages(library(WGCNA))
x <- matrix(readBin(arguments[1], "double", n * p), n, p, byrow = TRUE)
colnames(x) <- paste0("v", seq_len(p))
timing <- system.time(invisible(capture.output(
  network <- blockwiseModules(x, maxBlockSize = p, numericLabels = TRUE, verbose = 0,
                              useInternalMatrixAlgebra = FALSE,
                              nThreads = parallel::detectCores())
)))
cat(timing[["elapsed"]], network$colors, "\n")
