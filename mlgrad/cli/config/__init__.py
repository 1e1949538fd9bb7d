"""From the command line and the YAML files to checked configs, and from those to the records of the library."""
