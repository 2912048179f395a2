"""The verified method: modules from sparse loadings, blocks from tested links."""
