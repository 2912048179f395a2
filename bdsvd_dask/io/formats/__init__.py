"""One module for each format. To add one, write its module and list it in `registry.READERS`."""
