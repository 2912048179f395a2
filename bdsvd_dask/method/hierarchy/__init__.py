"""The module tree: variables joined by the angles between their rows of the singular vectors."""
