"""BD-SVD as published: recursive splits along the sparse loading with the best HBIC."""
