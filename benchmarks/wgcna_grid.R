# Usage: Rscript wgcna_grid.R MATRIX.bin N P default|grid
# Prints a line for each setting: its name, the seconds, then each variable's module, 0 for none.
# A setting of the grid is TYPE:POWER:DEEP_SPLIT. All variables are in one block.
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
suppressPackageStartupMessages(library(WGCNA))
x <- matrix(readBin(arguments[1], "double", n * p), n, p, byrow = TRUE)
quietly <- function(work) system.time(invisible(capture.output(work)))[["elapsed"]]

if (arguments[4] == "default") {
  seconds <- quietly(found <- blockwiseModules(x, maxBlockSize = p, numericLabels = TRUE))
  cat("default", seconds, found$colors, "\n")
  quit()
}
for (network in c("unsigned:6", "unsigned:12", "signed:12", "signed:20")) {
  setting <- strsplit(network, ":")[[1]]
  overlap <- quietly({
    adjacent <- adjacency(x, type = setting[1], power = as.numeric(setting[2]))
    distance <- TOMdist(adjacent)
    tree <- fastcluster::hclust(as.dist(distance), "average")
  })
  for (depth in c(2, 4)) {
    cutting <- quietly(found <- dynamicTreeCut::cutreeDynamic(
      tree, distM = distance, deepSplit = depth, minClusterSize = 5, pamStage = FALSE))
    cat(paste(network, depth, sep = ":"), overlap + cutting, found, "\n")
  }
}
