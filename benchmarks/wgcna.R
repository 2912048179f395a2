# Usage: Rscript wgcna.R MATRIX.bin N P. Prints the seconds, then each variable's module.
# All variables are in one block, with BLAS for the topological overlap and all cores. The default
# power of 6 and the default floors on membership would erase design c's weak correlations.
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
suppressPackageStartupMessages(library(WGCNA))
x <- matrix(readBin(arguments[1], "double", n * p), n, p, byrow = TRUE)
colnames(x) <- paste0("v", seq_len(p))
timing <- system.time(invisible(capture.output(
  network <- blockwiseModules(x, maxBlockSize = p, numericLabels = TRUE, verbose = 0,
                              power = 2, minCoreKME = 0.3, minKMEtoStay = 0.2,
                              useInternalMatrixAlgebra = FALSE,
                              nThreads = parallel::detectCores())
)))
cat(timing[["elapsed"]], network$colors, "\n")
