"""From a path, a URL or an array to a labelled, lazy matrix."""
