"""Tables with a row for each sample, such as covariates and traits."""
