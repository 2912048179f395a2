# Usage: Rscript wgcna_consensus.R P POWER COHORT.bin...
# Prints the seconds, then each variable's module, 0 for none. All variables are in one block.
# Operons are small, so modules may have five genes and are split finely.
arguments <- commandArgs(trailingOnly = TRUE)
p <- as.integer(arguments[1])
suppressPackageStartupMessages(library(WGCNA))
cohorts <- lapply(arguments[-(1:2)], function(path) {
  list(data = matrix(readBin(path, "double", file.size(path) / 8), ncol = p, byrow = TRUE))
})
timing <- system.time(invisible(capture.output(
  found <- blockwiseConsensusModules(
    cohorts, power = as.numeric(arguments[2]), maxBlockSize = p, numericLabels = TRUE,
    minModuleSize = 5, deepSplit = 4, pamStage = FALSE,
    saveIndividualTOMs = FALSE, useDiskCache = FALSE, verbose = 0)
)))
cat(timing[["elapsed"]], found$colors, "\n")
