name: csv  # files in the folder of the run, and nothing else
