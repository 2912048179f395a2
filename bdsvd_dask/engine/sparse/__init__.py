"""Sparse values that stay sparse: centring and regression are corrections of low rank."""
