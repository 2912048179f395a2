"""A consensus of several cohorts: match their variables, plan, run, assemble."""
