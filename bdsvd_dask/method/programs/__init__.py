"""Programs: sparse singular vectors that may share variables."""
